package rig

import (
	"context"
	_ "embed"
	"errors"
	"os"
	"path/filepath"
	"strings"

	"github.com/leaseguard/leaseguard/internal/version"
)

// OperatorNamespace holds the Helm release.
const OperatorNamespace = "leaseguard-system"

const probeNamespace = "probe"

// The S3 server in the probe's pod. It takes any credentials.
const (
	S3Endpoint = "http://s3." + probeNamespace + ".svc:9000"
	S3Bucket   = "backups"
)

var (
	//go:embed values.yaml
	chartValues string
	//go:embed probe.yaml
	probeManifest string
)

func (r *Rig) installChart(ctx context.Context) error {
	r.say("Installing the Helm chart.")
	repository, tag, _ := strings.Cut(r.Images.Current, ":")
	dir, err := os.MkdirTemp("", "leaseguard-chart-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	// The chart is packaged as for a release.
	if _, err := Run(ctx, "hack/package-chart", version.Version, repository, dir); err != nil {
		return err
	}
	chart := filepath.Join(dir, "leaseguard-"+version.Version+".tgz")
	_, err = output(command(ctx, strings.NewReader(chartValues), "hack/tool", "helm", "upgrade", "--install", "leaseguard", chart,
		"--kubeconfig", r.Kubeconfig(), "--namespace", OperatorNamespace, "--create-namespace", "--wait", "--timeout", Patience.String(),
		"--values", "-", "--set-string", "image.tag="+tag))
	return r.explain(ctx, OperatorNamespace, err)
}

func (r *Rig) startProbe(ctx context.Context) error {
	if err := r.CreateNamespace(ctx, probeNamespace); err != nil {
		return err
	}
	if err := r.Apply(ctx, probeNamespace, strings.Replace(probeManifest, "IMAGE", r.Images.probe, 1)); err != nil {
		return err
	}
	_, err := r.Kubectl(ctx, "rollout", "status", "deployment/probe", "--namespace", probeNamespace, "--timeout", Patience.String())
	return r.explain(ctx, probeNamespace, err)
}

// explain adds a namespace's pods and events to an error.
func (r *Rig) explain(ctx context.Context, namespace string, err error) error {
	if err == nil {
		return nil
	}
	state, failed := r.Kubectl(ctx, "get", "pods,events", "--namespace", namespace)
	return errors.Join(err, errors.New(state), failed)
}

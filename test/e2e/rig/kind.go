package rig

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"sigs.k8s.io/kind/pkg/apis/config/defaults"
	"sigs.k8s.io/kind/pkg/cluster"
	kindexec "sigs.k8s.io/kind/pkg/exec"

	"github.com/leaseguard/leaseguard/internal/testbin"
)

func provider() *cluster.Provider { return cluster.NewProvider(cluster.ProviderWithDocker()) }

// Down deletes the named kind cluster, if there is one.
func Down(name string) error {
	if err := provider().Delete(name, kubeconfig(name)); err != nil {
		return err
	}
	if err := os.Remove(kubeconfig(name)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

func (r *Rig) createCluster(ctx context.Context) error {
	image, err := r.nodeImage(ctx)
	if err != nil {
		return err
	}
	if err := useShimIfNeeded(ctx, image); err != nil {
		return err
	}
	existing, err := provider().List()
	if err != nil {
		return err
	}
	if slices.Contains(existing, r.name) {
		r.say("Using the kind cluster %s, which exists.", r.name)
		return provider().ExportKubeConfig(r.name, r.Kubeconfig(), false)
	}
	r.say("Creating the kind cluster %s, with three workers.", r.name)
	err = provider().Create(r.name,
		cluster.CreateWithConfigFile(filepath.Join(testbin.Root(), "hack", "kind-node", "kind.yaml")),
		cluster.CreateWithNodeImage(image),
		cluster.CreateWithKubeconfigPath(r.Kubeconfig()),
		cluster.CreateWithWaitForReady(Patience))
	if failed := kindexec.RunErrorForError(err); failed != nil {
		return fmt.Errorf("%w\n%s", err, failed.Output)
	}
	return err
}

// nodeImage returns kind's own image if it is here or can be pulled, and otherwise builds one.
func (r *Rig) nodeImage(ctx context.Context) (string, error) {
	if _, err := Run(ctx, "docker", "image", "inspect", defaults.Image); err == nil {
		return defaults.Image, nil
	}
	if os.Getenv("KIND_NODE_PULL") != "never" {
		r.say("Pulling kind's node image.")
		_, err := Run(ctx, "docker", "pull", defaults.Image)
		if err == nil {
			return defaults.Image, nil
		}
		r.say("It cannot be pulled, so one is built instead: %v", err)
	}
	build := command(ctx, nil, "hack/kind-node/build")
	build.Stderr = r.progress
	return output(build)
}

// useShimIfNeeded makes kind ask for fewer privileges on an engine that cannot grant them all.
func useShimIfNeeded(ctx context.Context, image string) error {
	if _, err := Run(ctx, "docker", "run", "--rm", "--privileged", "--network=none", "--entrypoint=true", image); err == nil {
		return nil
	}
	shim := filepath.Join(testbin.Root(), "hack", "kind-node", "shim")
	return os.Setenv("PATH", shim+string(filepath.ListSeparator)+os.Getenv("PATH"))
}

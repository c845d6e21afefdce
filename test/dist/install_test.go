//go:build dist

package dist

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/go-logr/logr"
	"sigs.k8s.io/controller-runtime/pkg/envtest"
	"sigs.k8s.io/controller-runtime/pkg/log"

	"github.com/leaseguard/leaseguard/internal/testbin"
)

const patience = 3 * time.Minute

func (r *release) testChart(t *testing.T) {
	helm, chart := testbin.Tool(t, "helm"), "leaseguard-"+version+".tgz"
	run(t, r.dir, helm, "lint", "--strict", chart)
	expectText(t, "the chart's files", run(t, r.dir, "tar", "-tzf", chart), "leaseguard/values.schema.json", "leaseguard/LICENSE")
	expectText(t, "Chart.yaml", run(t, r.dir, helm, "show", "chart", chart), "appVersion: "+version, "\nversion: "+version)
	rendered := run(t, r.dir, helm, "template", chart,
		"--set=monitoring.podMonitor.enabled=true,monitoring.rules.enabled=true,monitoring.dashboard.enabled=true")
	expectText(t, "the rendered chart", rendered, `image: "`+r.image()+`"`, "name: leaseguardclusters.leaseguard.io",
		"name: leaseguardbackups.leaseguard.io", "alert: ", `"panels"`)
}

// startKubernetes returns a function that runs kubectl against an empty API server.
func startKubernetes(t *testing.T, dir string) func(args ...string) string {
	log.SetLogger(logr.Discard())
	programs, home := testbin.Kubernetes(t), t.TempDir()
	env := &envtest.Environment{
		BinaryAssetsDirectory: programs, UseExistingCluster: new(false),
		ControlPlaneStartTimeout: patience, ControlPlaneStopTimeout: patience,
	}
	// Otherwise the API server looks for the machine's public address.
	env.ControlPlane.GetAPIServer().Configure().Set("advertise-address", "127.0.0.1").Set("endpoint-reconciler-type", "none")
	_, err := env.Start()
	must(t, err)
	t.Cleanup(func() { must(t, env.Stop()) })
	kubeconfig := filepath.Join(home, "kubeconfig")
	must(t, os.WriteFile(kubeconfig, env.KubeConfig, 0o600))
	return func(args ...string) string {
		t.Helper()
		return run(t, dir, filepath.Join(programs, "kubectl"), append(args, "--kubeconfig", kubeconfig, "--cache-dir", home)...)
	}
}

func (r *release) testManifest(t *testing.T) {
	const namespace = "leaseguard-system"
	kubectl := startKubernetes(t, r.dir)
	kubectl("apply", "--warnings-as-errors", "-f", "install.yaml")
	// An upgrade applies it over an earlier one.
	kubectl("apply", "--warnings-as-errors", "-f", "install.yaml")

	expectText(t, "the namespace", kubectl("get", "namespace", namespace, "--show-labels"), "pod-security.kubernetes.io/enforce=privileged")
	operator := kubectl("get", "deployment/leaseguard-operator", "-n", namespace, "--output=wide", "--show-labels")
	expectText(t, "the Deployment", operator, r.image(), "app.kubernetes.io/version="+version)
	if strings.Contains(operator, "Helm") {
		t.Errorf("the Deployment claims to be Helm's:\n%s", operator)
	}

	kubectl("wait", "crd", "--all", "--for=condition=Established", "--timeout", patience.String())
	kubectl("apply", "-f", filepath.Join(testbin.Root(), "config", "samples", "demo.yaml"))
	listed := kubectl("get", "leaseguardclusters,leaseguardbackups", "--all-namespaces", "--as=system:serviceaccount:"+namespace+":leaseguard-operator")
	expectText(t, "what the operator may list", listed, "demo")
}

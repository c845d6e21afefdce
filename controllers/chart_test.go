package controllers_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	appsv1 "k8s.io/api/apps/v1"
	authorizationv1 "k8s.io/api/authorization/v1"
	corev1 "k8s.io/api/core/v1"
	apiextensionsv1 "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/envtest"
	"sigs.k8s.io/yaml"

	"github.com/leaseguard/leaseguard/api/v1alpha1"
	"github.com/leaseguard/leaseguard/internal/testbin"
)

func readCRDs(t testing.TB) []*apiextensionsv1.CustomResourceDefinition {
	options := envtest.CRDInstallOptions{Paths: []string{filepath.Join(testbin.Root(), "config", "crd")}, ErrorIfPathMissing: true}
	must(t, envtest.ReadCRDFiles(&options))
	return options.CRDs
}

func object(t *testing.T, document string) *unstructured.Unstructured {
	t.Helper()
	parsed := &unstructured.Unstructured{}
	must(t, yaml.Unmarshal([]byte(document), parsed))
	return parsed
}

func clusterObject(t *testing.T, name, spec string) *unstructured.Unstructured {
	return object(t, "{apiVersion: leaseguard.io/v1alpha1, kind: LeaseGuardCluster, "+
		"metadata: {namespace: default, name: '"+name+"'}, spec: {"+spec+"}}")
}

func expectRefusal(t *testing.T, input string, err error, mentions string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), mentions) {
		t.Errorf("%s: got %v, want a refusal that mentions %q", input, err, mentions)
	}
}

// TestChart has an API server of its own, with no operator, as it ends by uninstalling the chart.
func TestChart(t *testing.T) {
	t.Parallel()
	p := startPlane(t)
	t.Cleanup(func() { must(t, p.env.Stop()) })
	t.Run("bad specs are refused", p.testBadSpecs)
	t.Run("bad changes are refused", p.testBadChanges)
	t.Run("samples are accepted", p.testSamples)
	t.Run("the operator's pod is restricted", p.testRestricted)
	t.Run("upgrade and uninstall", p.testUpgrade)
}

func (p *plane) testBadSpecs(t *testing.T) {
	for _, name := range []string{strings.Repeat("x", 53), "1st", "a.b"} {
		expectRefusal(t, name, p.Create(t.Context(), clusterObject(t, name, "")), "metadata.name")
	}
	must(t, p.Create(t.Context(), clusterObject(t, strings.Repeat("x", 52), "")))
	for spec, field := range map[string]string{
		"replicas: 0":                    "spec.replicas",
		"replicas: 10":                   "spec.replicas",
		"image: 'a b'":                   "spec.image",
		"reads: Stale":                   "spec.reads",
		"leaseDuration: 0s":              "spec.leaseDuration",
		"leaseDuration: -1s":             "spec.leaseDuration",
		"leaseDuration: 2m":              "spec.leaseDuration",
		"leaseDuration: soon":            "spec.leaseDuration",
		"leaseDuration: 1d":              "spec.leaseDuration",
		"leaseDuration: 99999999999999h": "spec.leaseDuration",
		"electionTimeout: 1ms":           "spec.electionTimeout",
		"clock: {mode: Atomic}":          "spec.clock.mode",
		"clock: {maxError: 0s}":          "spec.clock.maxError",
		"flease: {maxSkew: 2s}":          "spec.flease.maxSkew",
		"storage: {size: 0}":             "spec.storage.size",
		"storage: {size: 8m}":            "spec.storage.size",
		"storage: {size: lots}":          "spec.storage.size",
		"storage: {size: 1Ei}":           "spec.storage.size",
		"quota: -1Gi":                    "spec.quota",
		"tls: {caOverlap: later}":        "spec.tls.caOverlap",
		"tls: {caLifetime: 2h}":          "spec.tls.certificateLifetime",
		"tls: {secrets: {member: a}}":    "spec.tls.secrets.admin",

		"tls: {enabled: false, secrets: {member: a, admin: b}}":                   "spec.tls.secrets",
		"recovery: {id: a, clusterID: '00000000000000ff'}":                        "spec.recovery.acceptDataLoss",
		"recovery: {id: a, clusterID: '00000000000000ff', acceptDataLoss: false}": "are lost",
		"recovery: {id: a, clusterID: demo, acceptDataLoss: true}":                "spec.recovery.clusterID",
	} {
		expectRefusal(t, spec, p.Create(t.Context(), clusterObject(t, "bad", spec), client.DryRunAll), field)
	}
}

func (p *plane) testBadChanges(t *testing.T) {
	cluster := clusterObject(t, "changing", "")
	unstructured.RemoveNestedField(cluster.Object, "spec")
	must(t, p.Create(t.Context(), cluster))
	change := func(spec string) error {
		return p.Patch(t.Context(), cluster, mergePatch(t, "spec: {"+spec+"}"), client.DryRunAll)
	}
	for spec, field := range map[string]string{
		"storage: {size: 7Gi}":                  "spec.storage.size",
		"storage: {size: 1073741824}":           "spec.storage.size",
		"storage: {storageClassName: fast}":     "spec.storage.storageClassName",
		"tls: {enabled: false}":                 "spec.tls.enabled",
		"tls: {secrets: {member: a, admin: b}}": "spec.tls.secrets",
		"restore: {backup: nightly}":            "spec.restore",
	} {
		expectRefusal(t, spec, change(spec), field)
	}
	for _, spec := range []string{"storage: {size: 8192Mi}", "storage: {size: 17179869184}", "reads: Quorum, leaseDuration: 1m, quota: 2G"} {
		must(t, change(spec))
	}
}

func (p *plane) testSamples(t *testing.T) {
	paths, err := filepath.Glob(filepath.Join(testbin.Root(), "config", "samples", "*.yaml"))
	must(t, err)
	accepted := 0
	for _, path := range paths {
		content, err := os.ReadFile(path)
		must(t, err)
		for document := range strings.SplitSeq(string(content), "\n---\n") {
			if sample := object(t, document); sample.GroupVersionKind().Group == v1alpha1.GroupVersion.Group {
				sample.SetNamespace("default")
				must(t, p.Create(t.Context(), sample, client.DryRunAll, client.FieldValidation("Strict")))
				accepted++
			}
		}
	}
	if accepted < len(paths) || accepted == 0 {
		t.Errorf("%d objects in %d samples", accepted, len(paths))
	}
}

func (p *plane) testRestricted(t *testing.T) {
	namespace := &corev1.Namespace{ObjectMeta: named("", "restricted")}
	namespace.Labels = map[string]string{"pod-security.kubernetes.io/enforce": "restricted"}
	must(t, p.Create(t.Context(), namespace))
	var operator appsv1.Deployment
	must(t, p.Get(t.Context(), client.ObjectKey{Namespace: operatorNamespace, Name: "leaseguard-operator"}, &operator))
	pod := &corev1.Pod{ObjectMeta: named(namespace.Name, "operator"), Spec: operator.Spec.Template.Spec}
	must(t, p.Create(t.Context(), pod.DeepCopy(), client.DryRunAll))
	pod.Spec.SecurityContext = nil
	expectRefusal(t, "a pod without its security context", p.Create(t.Context(), pod, client.DryRunAll), "PodSecurity")
}

func (p *plane) testUpgrade(t *testing.T) {
	ctx := t.Context()
	err := p.helm(t, "upgrade", "leaseguard", chart(), "--set", "clockAgnet.enabled=false")
	expectRefusal(t, "a misspelt value", err, "clockAgnet")

	next := t.TempDir()
	must(t, os.CopyFS(next, os.DirFS(chart())))
	path := filepath.Join(next, "files", "crd", "leaseguard.io_leaseguardclusters.yaml")
	crd, err := os.ReadFile(path)
	must(t, err)
	must(t, os.WriteFile(path, []byte(strings.Replace(string(crd), "maximum: 9\n", "maximum: 11\n", 1)), 0o600))
	err = p.helm(t, "upgrade", "leaseguard", next, "--set", "clockAgent.enabled=false")
	must(t, err)
	f := &fixture{stage: &stage{plane: p}, t: t, cluster: &v1alpha1.LeaseGuardCluster{ObjectMeta: named("default", "large")}}
	f.await("the new CRD", func() bool { return p.Create(ctx, clusterObject(t, "large", "replicas: 11")) == nil })
	f.await("the right to label hosts to go with the agent", func() bool {
		review := &authorizationv1.SubjectAccessReview{Spec: authorizationv1.SubjectAccessReviewSpec{
			User:               asOperator(p.env.Config).Impersonate.UserName,
			ResourceAttributes: &authorizationv1.ResourceAttributes{Verb: "patch", Resource: "nodes"},
		}}
		must(t, p.Create(ctx, review))
		return !review.Status.Allowed
	})

	err = p.helm(t, "uninstall", "leaseguard")
	must(t, err)
	definition := object(t, "{apiVersion: apiextensions.k8s.io/v1, kind: CustomResourceDefinition}")
	must(t, p.Get(ctx, client.ObjectKey{Name: "leaseguardclusters.leaseguard.io"}, definition))
	if definition.GetDeletionTimestamp() != nil || get[v1alpha1.LeaseGuardCluster](f, "large") == nil {
		t.Error("uninstalling the chart deleted the clusters")
	}
}

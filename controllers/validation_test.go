package controllers_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/yaml"

	"github.com/leaseguard/leaseguard/api/v1alpha1"
)

// try sends a manifest as kubectl would, and stores nothing. What the server accepts, the operator must be able to read.
func (f *fixture) try(t *testing.T, manifest string) error {
	t.Helper()
	object := &unstructured.Unstructured{}
	must(t, yaml.Unmarshal([]byte(manifest), &object.Object))
	object.SetNamespace(f.cluster.Namespace)
	if err := f.Create(t.Context(), object, client.DryRunAll, client.FieldValidation("Strict")); err != nil {
		return err
	}
	if err := runtime.DefaultUnstructuredConverter.FromUnstructured(object.Object, &v1alpha1.LeaseGuardCluster{}); err != nil {
		t.Errorf("accepted, but unreadable: %v\n%s", err, manifest)
	}
	return nil
}

func manifest(name, spec string) string {
	return "{apiVersion: leaseguard.io/v1alpha1, kind: LeaseGuardCluster, metadata: {name: " + name + "}, spec: {" + spec + "}}"
}

func expectInvalid(t *testing.T, what string, err error, field string) {
	t.Helper()
	if !apierrors.IsInvalid(err) && !apierrors.IsBadRequest(err) || !strings.Contains(err.Error(), field) {
		t.Errorf("%s: got %v, want it refused for %s", what, err, field)
	}
}

func TestImpossibleSpecsAreRefused(t *testing.T) {
	t.Parallel()
	f := sharedStage(t).prepare(t)
	for _, name := range []string{strings.Repeat("a", 53), "1st", "a.b"} {
		expectInvalid(t, name, f.try(t, manifest(name, "")), "metadata.name")
	}
	for spec, field := range map[string]string{
		`replicas: 0`:              "spec.replicas",
		`replicas: 10`:             "spec.replicas",
		`replicas: "3"`:            "spec.replicas",
		`replica: 3`:               "spec.replica",
		`leaseDuration: 0s`:        "spec.leaseDuration",
		`leaseDuration: -1s`:       "spec.leaseDuration",
		`leaseDuration: 1000h`:     "spec.leaseDuration",
		`leaseDuration: soon`:      "spec.leaseDuration",
		`leaseDuration: 500`:       "spec.leaseDuration",
		`electionTimeout: 1ms`:     "spec.electionTimeout",
		`reads: quorum`:            "spec.reads",
		`clock: {maxError: 0s}`:    "spec.clock.maxError",
		`storage: {size: 1Mi}`:     "spec.storage.size",
		`storage: {size: 1GB}`:     "spec.storage.size",
		`quota: 100`:               "spec.quota",
		`image: "two words"`:       "spec.image",
		`tls: {caLifetime: 1h}`:    "spec.tls.certificateLifetime",
		`flease: {maxSkew: 1h}`:    "spec.flease.maxSkew",
		`historyRetention: 1 hour`: "spec.historyRetention",
		`recovery: {id: a, clusterID: "0123456789abcdef", acceptDataLoss: false}`: "spec.recovery.acceptDataLoss",
	} {
		expectInvalid(t, spec, f.try(t, manifest("c", spec)), field)
	}

	f.create(`{"paused": true, "storage": {"size": "2Gi"}}`)
	change := func(spec string) error {
		return f.Patch(t.Context(), f.cluster.DeepCopy(), mergePatch(t, `{"spec": `+spec+`}`), client.DryRunAll)
	}
	for spec, field := range map[string]string{
		`{"storage": {"size": "2G"}}`:                "spec.storage.size",
		`{"storage": {"size": 1073741824}}`:          "spec.storage.size",
		`{"storage": {"storageClassName": "other"}}`: "spec.storage.storageClassName",
		`{"tls": {"enabled": false}}`:                "spec.tls.enabled",
		`{"restore": {"backup": "b"}}`:               "spec.restore",
	} {
		expectInvalid(t, spec, change(spec), field)
	}
	must(t, change(`{"storage": {"size": "2048Mi"}}`))
	must(t, change(`{"storage": {"size": "3G"}}`))
}

func TestSamplesAndStoredResourcesAreAccepted(t *testing.T) {
	t.Parallel()
	f := sharedStage(t).prepare(t)
	must(t, f.try(t, manifest(strings.Repeat("a", 52), "leaseDuration: 1000ms, electionTimeout: 1.5s, quota: 1G, storage: {size: 8589934592}")))
	// What a release has accepted, every later one must: files under testdata/format1 never change.
	for _, pattern := range []string{"../config/samples/*.yaml", "testdata/format1/*.yaml"} {
		paths, _ := filepath.Glob(pattern)
		if len(paths) == 0 {
			t.Fatalf("nothing matches %s", pattern)
		}
		for _, path := range paths {
			text, err := os.ReadFile(path)
			must(t, err)
			documents := strings.Split(string(text), "\n---\n") // The cluster comes after what it needs.
			if err := f.try(t, documents[len(documents)-1]); err != nil {
				t.Errorf("%s: %v", path, err)
			}
		}
	}
}

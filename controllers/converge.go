package controllers

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"reflect"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/leaseguard/leaseguard/controllers/internal/object"
	"github.com/leaseguard/leaseguard/controllers/resources"
)

// errNotOurs means that something else has the name of an object that a cluster needs.
var errNotOurs = errors.New("exists and does not belong to this cluster")

// ensure creates want or repairs it, and writes nothing if it is in order. copySpec puts want's spec in have.
func ensure[T any, P object.Pointer[T]](ctx context.Context, k kube, want P, copySpec func(have P)) error {
	have, err := findAnywhere[T, P](ctx, k, want.GetNamespace(), want.GetName())
	if err == nil {
		_, err = converge(ctx, k, have, want, copySpec)
	}
	return err
}

// converge is ensure for an object that has been looked for already. It returns the object as it now is.
func converge[T any, P object.Pointer[T]](ctx context.Context, k kube, have, want P, copySpec func(have P)) (P, error) {
	describe := func(err error) error {
		if err == nil {
			return nil
		}
		return fmt.Errorf("%s %s: %w", reflect.TypeFor[T]().Name(), want.GetName(), err)
	}
	if have == nil {
		if err := k.Create(ctx, want); err != nil {
			return nil, describe(err)
		}
		return want, nil
	}
	if !mayAdopt(have, want) {
		return nil, describe(errNotOurs)
	}
	if inOrder, err := satisfies(have, want); inOrder || err != nil {
		return have, describe(err)
	}
	updated := have.DeepCopyObject().(P)
	copySpec(updated)
	updated.SetLabels(merged(have.GetLabels(), want.GetLabels()))
	updated.SetAnnotations(merged(have.GetAnnotations(), want.GetAnnotations()))
	if metav1.GetControllerOfNoCopy(have) == nil {
		updated.SetOwnerReferences(append(updated.GetOwnerReferences(), want.GetOwnerReferences()...))
	}
	if err := k.Update(ctx, updated); err != nil {
		return have, describe(err)
	}
	return updated, nil
}

// mayAdopt accepts an object that has the wanted owner, or has none and bears all the wanted labels,
// as one does that was orphaned or restored from a backup of Kubernetes.
func mayAdopt(have, want client.Object) bool {
	owner, wanted := metav1.GetControllerOfNoCopy(have), metav1.GetControllerOfNoCopy(want)
	if owner != nil {
		return wanted == nil || owner.UID == wanted.UID
	}
	return maps.Equal(have.GetLabels(), merged(have.GetLabels(), want.GetLabels()))
}

func merged(base, over map[string]string) map[string]string {
	all := make(map[string]string, len(base)+len(over))
	maps.Copy(all, base)
	maps.Copy(all, over)
	return all
}

// satisfies reports whether have says all that want does. What Kubernetes has added by default is no difference.
func satisfies(have, want client.Object) (bool, error) {
	if have.GetAnnotations()[resources.AnnotationHash] != want.GetAnnotations()[resources.AnnotationHash] ||
		!maps.Equal(have.GetLabels(), merged(have.GetLabels(), want.GetLabels())) ||
		metav1.GetControllerOfNoCopy(have) == nil && metav1.GetControllerOfNoCopy(want) != nil {
		return false, nil
	}
	got, err := runtime.DefaultUnstructuredConverter.ToUnstructured(have)
	if err != nil {
		return false, err
	}
	wanted, err := runtime.DefaultUnstructuredConverter.ToUnstructured(want)
	if err != nil {
		return false, err
	}
	return covers(got["spec"], wanted["spec"]) && reflect.DeepEqual(got["data"], wanted["data"]), nil
}

// exactFields are never defaulted, and anything added to one changes where pods run or who reaches them.
var exactFields = []string{"selector", "podSelector", "from", "nodeSelector", "affinity", "tolerations"}

// covers compares decoded JSON. A map may have more keys than are wanted; a list may not have more items.
func covers(got, want any) bool {
	switch want := want.(type) {
	case nil:
		return true
	case map[string]any:
		got, _ := got.(map[string]any)
		for key, value := range want {
			if !covers(got[key], value) {
				return false
			}
		}
		for _, key := range exactFields {
			if !covers(want[key], got[key]) {
				return false
			}
		}
		return true
	case []any:
		got, _ := got.([]any)
		if len(got) != len(want) {
			return false
		}
		for i := range want {
			if !covers(got[i], want[i]) {
				return false
			}
		}
		return true
	}
	return got == want
}

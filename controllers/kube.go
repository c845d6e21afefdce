package controllers

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"reflect"

	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/client-go/rest"
	"k8s.io/client-go/tools/events"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/leaseguard/leaseguard/controllers/resources"
)

// kube is the API server: through the cache, past it, and for Events.
type kube struct {
	client.Client
	live   client.Reader
	events events.EventRecorder
	// core reaches the core group, for requests that Client cannot express.
	core rest.Interface
}

var (
	// errStale means that the cache was behind. The next pass will see more.
	errStale = errors.New("the cache is behind")
	// errNotOurs means that something else has the name of an object that a cluster needs.
	errNotOurs = errors.New("exists and does not belong to this cluster")
)

// transient reports whether an error only shows that the world has moved on since it was observed.
func transient(err error) bool {
	return errors.Is(err, errStale) || apierrors.IsConflict(err) || apierrors.IsAlreadyExists(err) || apierrors.IsNotFound(err)
}

// pointer is the type of a pointer to an API object.
type pointer[T any] interface {
	*T
	client.Object
}

// find returns nil if there is no such object.
func find[T any, P pointer[T]](ctx context.Context, from client.Reader, namespace, name string) (P, error) {
	object := P(new(T))
	if err := from.Get(ctx, client.ObjectKey{Namespace: namespace, Name: name}, object); err != nil {
		return nil, client.IgnoreNotFound(err)
	}
	return object, nil
}

// findAnywhere also finds an object that is too new for the cache, or has lost the label that puts it there.
func findAnywhere[T any, P pointer[T]](ctx context.Context, k kube, namespace, name string) (P, error) {
	object, err := find[T, P](ctx, k, namespace, name)
	if object != nil || err != nil {
		return object, err
	}
	return find[T, P](ctx, k.live, namespace, name)
}

// ensure creates want or repairs it, and writes nothing if it is in order. copySpec puts want's spec in have.
func ensure[T any, P pointer[T]](ctx context.Context, k kube, want P, copySpec func(have P)) error {
	have, err := findAnywhere[T, P](ctx, k, want.GetNamespace(), want.GetName())
	if err == nil {
		_, err = converge(ctx, k, have, want, copySpec)
	}
	return err
}

// converge is ensure for an object that has been looked for already. It returns the object as it now is.
func converge[T any, P pointer[T]](ctx context.Context, k kube, have, want P, copySpec func(have P)) (P, error) {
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

// deleteExactly deletes an object only if it is still the one that was observed.
func (k kube) deleteExactly(ctx context.Context, object client.Object, options ...client.DeleteOption) error {
	return k.Delete(ctx, object, append(options, client.Preconditions{UID: new(object.GetUID())})...)
}

// evict asks once to delete a pod through its disruption budget. While a changed budget has yet to be counted,
// the API server says to try again in ten seconds. Client would do that ten times, long after the step was planned.
func (k kube) evict(ctx context.Context, pod *corev1.Pod) error {
	return k.core.Post().Namespace(pod.Namespace).Resource("pods").Name(pod.Name).SubResource("eviction").MaxRetries(0).
		Body(&policyv1.Eviction{
			ObjectMeta:    metav1.ObjectMeta{Namespace: pod.Namespace, Name: pod.Name},
			DeleteOptions: &metav1.DeleteOptions{Preconditions: &metav1.Preconditions{UID: &pod.UID}},
		}).Do(ctx).Error()
}

// patch sends the change that edit makes to an object.
func patch[T any, P pointer[T]](ctx context.Context, k kube, object P, edit func(P)) error {
	edited := object.DeepCopyObject().(P)
	edit(edited)
	return k.Patch(ctx, edited, client.MergeFrom(object))
}

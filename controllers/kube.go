package controllers

import (
	"context"
	"errors"

	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/rest"
	"k8s.io/client-go/tools/events"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/leaseguard/leaseguard/controllers/internal/object"
)

// kube is the API server: through the cache, past it, and for Events.
type kube struct {
	client.Client
	live   client.Reader
	events events.EventRecorder
	// core reaches the core group, for requests that Client cannot express.
	core rest.Interface
}

// errStale means that the cache was behind. The next pass will see more.
var errStale = errors.New("the cache is behind")

// transient reports whether an error only shows that the world has moved on since it was observed.
func transient(err error) bool {
	return errors.Is(err, errStale) || apierrors.IsConflict(err) || apierrors.IsAlreadyExists(err) || apierrors.IsNotFound(err)
}

// findAnywhere also finds an object that is too new for the cache, or has lost the label that puts it there.
func findAnywhere[T any, P object.Pointer[T]](ctx context.Context, k kube, namespace, name string) (P, error) {
	cached, err := object.Find[T, P](ctx, k, namespace, name)
	if cached != nil || err != nil {
		return cached, err
	}
	return object.Find[T, P](ctx, k.live, namespace, name)
}

// deleteExactly deletes an object only if it is still the one that was observed.
func (k kube) deleteExactly(ctx context.Context, observed client.Object, options ...client.DeleteOption) error {
	return k.Delete(ctx, observed, append(options, client.Preconditions{UID: new(observed.GetUID())})...)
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
func patch[T any, P object.Pointer[T]](ctx context.Context, k kube, observed P, edit func(P)) error {
	edited := observed.DeepCopyObject().(P)
	edit(edited)
	return k.Patch(ctx, edited, client.MergeFrom(observed))
}

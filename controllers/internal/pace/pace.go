// Package pace says how soon a controller tries again after an error.
package pace

import (
	"time"

	"k8s.io/client-go/util/workqueue"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"
)

// Retries backs off as controller-runtime does, but only up to longest. A reconciler's error voids its RequeueAfter,
// and the default limit is 1000 s: too long for one that polls members, or must act at a set time.
func Retries(longest time.Duration) workqueue.TypedRateLimiter[reconcile.Request] {
	return workqueue.NewTypedItemExponentialFailureRateLimiter[reconcile.Request](5*time.Millisecond, longest)
}

package backup

import (
	"context"

	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/leaseguard/leaseguard/controllers/internal/object"
)

// jobs reaches Jobs and their pods. It reads them past the cache: few run at a time, and a stale
// answer could run one twice.
type jobs struct {
	client client.Client
	live   client.Reader
}

// find returns nil if there is no such Job.
func (j jobs) find(ctx context.Context, namespace, name string) (*batchv1.Job, error) {
	return object.Find[batchv1.Job](ctx, j.live, namespace, name)
}

// remove deletes a Job, which remains until its pods have stopped.
func (j jobs) remove(ctx context.Context, job *batchv1.Job) error {
	if job.DeletionTimestamp != nil {
		return nil
	}
	return client.IgnoreNotFound(j.client.Delete(ctx, job,
		client.PropagationPolicy(metav1.DeletePropagationForeground), client.Preconditions{UID: &job.UID}))
}

func (j jobs) outcome(ctx context.Context, job *batchv1.Job) (outcome, error) {
	var pods corev1.PodList
	err := j.live.List(ctx, &pods, client.InNamespace(job.Namespace), client.MatchingLabels{batchv1.ControllerUidLabel: string(job.UID)})
	return judge(job, pods.Items), err
}

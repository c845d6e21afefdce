package backup

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/leaseguard/leaseguard/internal/transfer"
)

// jobs reaches Jobs and their pods. It reads them past the cache: few run at a time, and a stale
// answer could run one twice.
type jobs struct {
	client client.Client
	live   client.Reader
}

// find returns nil if there is no such Job.
func (j jobs) find(ctx context.Context, namespace, name string) (*batchv1.Job, error) {
	job := &batchv1.Job{}
	err := j.live.Get(ctx, client.ObjectKey{Namespace: namespace, Name: name}, job)
	if apierrors.IsNotFound(err) {
		return nil, nil
	}
	return job, err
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

// outcome is what has become of a Job so far.
type outcome struct {
	succeeded, failed bool
	// result is what the pod that succeeded reported. It is empty if that pod is gone.
	result transfer.Result
	// failure is why the latest failed attempt, or the Job, failed.
	failure string
	// obstacle is what keeps the next attempt from starting.
	obstacle string
}

func judge(job *batchv1.Job, pods []corev1.Pod) outcome {
	var o outcome
	slices.SortFunc(pods, func(a, b corev1.Pod) int { return a.CreationTimestamp.Compare(b.CreationTimestamp.Time) })
	for _, pod := range pods {
		o.obstacle = ""
		switch pod.Status.Phase {
		case corev1.PodSucceeded:
			o.result = transfer.ParseResult(termination(&pod).Message)
		case corev1.PodFailed:
			o.failure = podFailure(&pod)
		default:
			o.obstacle = podObstacle(&pod)
		}
	}
	if len(pods) == 0 {
		o.obstacle = "it has no pod yet"
	}
	for _, condition := range job.Status.Conditions {
		switch {
		case condition.Status != corev1.ConditionTrue:
		case condition.Type == batchv1.JobComplete:
			o.succeeded = true
		case condition.Type == batchv1.JobFailed:
			o.failed = true
			if o.failure == "" || condition.Reason == batchv1.JobReasonDeadlineExceeded {
				o.failure = cmp.Or(condition.Message, condition.Reason)
			}
		}
	}
	return o
}

// describe says how an unfinished Job is doing.
func (o outcome) describe(job string) string {
	switch {
	case o.obstacle != "":
		return fmt.Sprintf("Job %s is waiting: %s", job, o.obstacle)
	case o.failure != "":
		return fmt.Sprintf("Job %s is trying again after: %s", job, o.failure)
	default:
		return fmt.Sprintf("Job %s is running", job)
	}
}

func termination(pod *corev1.Pod) corev1.ContainerStateTerminated {
	for _, container := range pod.Status.ContainerStatuses {
		if container.Name == containerName && container.State.Terminated != nil {
			return *container.State.Terminated
		}
	}
	return corev1.ContainerStateTerminated{}
}

func podFailure(pod *corev1.Pod) string {
	ended := termination(pod)
	return cmp.Or(transfer.ParseResult(ended.Message).Error, pod.Status.Message,
		fmt.Sprintf("pod %s ended with status %d (%s)", pod.Name, ended.ExitCode, ended.Reason))
}

func podObstacle(pod *corev1.Pod) string {
	for _, condition := range pod.Status.Conditions {
		if condition.Type == corev1.PodScheduled && condition.Status == corev1.ConditionFalse {
			return cmp.Or(condition.Message, condition.Reason)
		}
	}
	for _, container := range pod.Status.ContainerStatuses {
		if waiting := container.State.Waiting; waiting != nil {
			return cmp.Or(waiting.Message, waiting.Reason)
		}
	}
	return ""
}

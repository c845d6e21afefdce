package backup

import (
	"cmp"
	"fmt"
	"slices"

	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"

	"github.com/leaseguard/leaseguard/controllers/resources"
	"github.com/leaseguard/leaseguard/internal/transfer"
)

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
		if container.Name == resources.TransferContainer && container.State.Terminated != nil {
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

package controllers

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/leaseguard/leaseguard/api/v1alpha1"
	"github.com/leaseguard/leaseguard/controllers/plan"
	"github.com/leaseguard/leaseguard/controllers/resources"
	"github.com/leaseguard/leaseguard/node/admin"
)

// removalTaints mark a host that is about to be drained or shut down.
var removalTaints = []string{
	corev1.TaintNodeUnschedulable,
	corev1.TaintNodeOutOfService,
	"ToBeDeletedByClusterAutoscaler",
	"karpenter.sh/disrupted",
	"karpenter.sh/disruption",
}

// observe reads the cluster's objects from the cache, and asks its members how they are.
func (p *pass) observe(ctx context.Context) error {
	c := p.cluster
	p.observed = plan.Cluster{Object: c, Now: time.Now()}
	var err error
	if p.set, err = findAnywhere[appsv1.StatefulSet](ctx, p.kube, c.Namespace, c.Name); err != nil {
		return err
	}
	template := resources.StatefulSet(c, p.options.Settings, 0, 0).Spec.Template.Annotations[resources.AnnotationHash]
	for i := range p.pods {
		if err := p.observeMember(ctx, i, template); err != nil {
			return err
		}
	}
	if p.set != nil {
		p.observed.Pods = podRange(p.set)
	}
	if err := p.readCertificates(ctx); err != nil {
		return err
	}
	p.askMembers(ctx)
	return nil
}

func (p *pass) observeMember(ctx context.Context, i int, template string) error {
	c, member := p.cluster, &p.observed.Members[i]
	pod, err := find[corev1.Pod](ctx, p, c.Namespace, c.PodName(i))
	if err != nil {
		return err
	}
	claim, err := find[corev1.PersistentVolumeClaim](ctx, p, c.Namespace, c.ClaimName(i))
	if err != nil {
		return err
	}
	if pod != nil && p.selects(pod) {
		p.pods[i], member.Pod = pod, describePod(pod)
		member.Pod.Updated = p.set != nil && pod.Annotations[resources.AnnotationHash] == template &&
			pod.Labels[appsv1.StatefulSetRevisionLabel] == p.set.Status.UpdateRevision
		if member.Pod.Host, err = p.observeHost(ctx, pod.Spec.NodeName); err != nil {
			return err
		}
	}
	if claim != nil && p.selects(claim) {
		p.claims[i] = claim
		member.Inherited = claim.CreationTimestamp.Before(&c.CreationTimestamp)
		member.Volume, err = p.observeVolume(ctx, claim, member.Pod)
	}
	return err
}

func (p *pass) selects(object metav1.Object) bool {
	labels := object.GetLabels()
	return labels[v1alpha1.LabelCluster] == p.cluster.Name && labels[v1alpha1.LabelComponent] == v1alpha1.ComponentMember
}

func podRange(set *appsv1.StatefulSet) plan.Range {
	pods := plan.Range{Count: int(*set.Spec.Replicas)}
	if set.Spec.Ordinals != nil {
		pods.First = int(set.Spec.Ordinals.Start)
	}
	return pods
}

func (p *pass) observeHost(ctx context.Context, name string) (plan.Host, error) {
	if name == "" {
		return plan.Host{}, nil
	}
	node, err := find[corev1.Node](ctx, p, "", name)
	if node == nil {
		return plan.Host{Name: name, Down: true}, err
	}
	return describeHost(node), nil
}

func describeHost(node *corev1.Node) plan.Host {
	return plan.Host{
		Name: node.Name,
		Zone: node.Labels[corev1.LabelTopologyZone],
		Leaving: node.Spec.Unschedulable || node.DeletionTimestamp != nil ||
			slices.ContainsFunc(node.Spec.Taints, func(t corev1.Taint) bool { return slices.Contains(removalTaints, t.Key) }),
		// A host that reports itself unready still has a kubelet that stops pods.
		Down: slices.ContainsFunc(node.Status.Conditions, func(c corev1.NodeCondition) bool {
			return c.Type == corev1.NodeReady && c.Status == corev1.ConditionUnknown
		}),
	}
}

func describePod(pod *corev1.Pod) *plan.Pod {
	described := &plan.Pod{Terminating: pod.DeletionTimestamp != nil, Since: pod.CreationTimestamp.Time}
	for _, c := range pod.Status.Conditions {
		switch {
		case c.Type == corev1.PodReady:
			described.Ready, described.Since = c.Status == corev1.ConditionTrue, c.LastTransitionTime.Time
		case c.Type == corev1.PodScheduled && c.Reason == corev1.PodReasonUnschedulable && !awaitsVolume(c.Message):
			described.Failure = "it cannot be scheduled: " + clip(c.Message)
		}
	}
	container := memberContainer(pod)
	if described.Running = container.State.Running != nil; described.Running {
		return described
	}
	if exit := cmp.Or(container.State.Terminated, container.LastTerminationState.Terminated); exit != nil && exit.ExitCode != 0 {
		described.Damaged = exit.ExitCode == admin.ExitDamaged
		described.Failure = fmt.Sprintf("it exited with status %d: %s", exit.ExitCode, cmp.Or(lastLine(exit.Message), exit.Reason))
	} else if w := container.State.Waiting; w != nil && w.Reason != "ContainerCreating" && w.Reason != "PodInitializing" {
		described.Failure = w.Reason + ": " + clip(w.Message)
	}
	return described
}

// awaitsVolume recognizes the scheduler's complaints while a claim is being made or replaced.
func awaitsVolume(message string) bool {
	return strings.Contains(message, "unbound immediate PersistentVolumeClaims") || strings.Contains(message, `persistentvolumeclaim "`)
}

func memberContainer(pod *corev1.Pod) corev1.ContainerStatus {
	for _, container := range pod.Status.ContainerStatuses {
		if container.Name == v1alpha1.MemberContainer {
			return container
		}
	}
	return corev1.ContainerStatus{}
}

func lastLine(text string) string {
	text = strings.TrimSpace(text)
	return clip(text[strings.LastIndexByte(text, '\n')+1:])
}

// clip keeps others' text short enough for a condition or an Event.
func clip(text string) string { return clipTo(text, 400) }

func clipTo(text string, limit int) string {
	if len(text) > limit {
		text = text[:limit-3] + "..."
	}
	return strings.ToValidUTF8(text, "")
}

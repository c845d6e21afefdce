package controllers

import (
	"context"
	"fmt"
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/leaseguard/leaseguard/controllers/internal/clip"
	"github.com/leaseguard/leaseguard/controllers/internal/object"
	"github.com/leaseguard/leaseguard/controllers/plan"
)

// hostReturn is how long a deleted host has to register again before a volume on it counts as lost.
const hostReturn = 2 * time.Minute

func (p *pass) observeVolume(ctx context.Context, claim *corev1.PersistentVolumeClaim, pod *plan.Pod) (plan.Volume, error) {
	switch {
	case claim.DeletionTimestamp != nil:
		return plan.VolumeDeleting, nil
	case claim.Status.Phase == corev1.ClaimLost:
		return plan.VolumeLost, nil
	case claim.Status.Phase != corev1.ClaimBound:
		return plan.VolumePending, nil
	case pod == nil || pod.Host.Name != "" || p.observed.Now.Sub(pod.Since) < hostReturn:
		return plan.VolumeBound, nil
	}
	volume, err := object.Find[corev1.PersistentVolume](ctx, p.live, "", claim.Spec.VolumeName)
	if volume == nil {
		return plan.VolumeBound, err
	}
	host := onlyHost(volume)
	if host == "" {
		return plan.VolumeBound, nil
	}
	var nodes corev1.NodeList
	if err := p.List(ctx, &nodes, client.UnsafeDisableDeepCopy); err != nil {
		return plan.VolumeBound, err
	}
	if slices.ContainsFunc(nodes.Items, func(n corev1.Node) bool { return n.Name == host || n.Labels[corev1.LabelHostname] == host }) {
		return plan.VolumeBound, nil
	}
	return plan.VolumeLost, nil
}

// onlyHost names the one host that a local volume can be used from, or returns "".
func onlyHost(volume *corev1.PersistentVolume) string {
	affinity := volume.Spec.NodeAffinity
	if affinity == nil || affinity.Required == nil || len(affinity.Required.NodeSelectorTerms) != 1 {
		return ""
	}
	term := affinity.Required.NodeSelectorTerms[0]
	for _, need := range slices.Concat(term.MatchExpressions, term.MatchFields) {
		if (need.Key == corev1.LabelHostname || need.Key == "metadata.name") &&
			need.Operator == corev1.NodeSelectorOpIn && len(need.Values) == 1 {
			return need.Values[0]
		}
	}
	return ""
}

func (p *pass) growVolumes(ctx context.Context) error {
	size := p.cluster.Spec.Storage.Size
	cannot := func(claim *corev1.PersistentVolumeClaim, why string) {
		p.faults = append(p.faults, plan.Fault{Reason: "VolumeCannotGrow", Minor: true, Message: fmt.Sprintf(
			"%s cannot grow to %s; delete the claim to have the member rebuilt on a new volume: %s", claim.Name, &size, clip.Quote(why))})
	}
	for i, claim := range p.claims {
		if p.observed.Members[i].Volume != plan.VolumeBound {
			continue
		}
		for _, c := range claim.Status.Conditions {
			if c.Type == corev1.PersistentVolumeClaimControllerResizeError || c.Type == corev1.PersistentVolumeClaimNodeResizeError {
				cannot(claim, c.Message)
			}
		}
		if claim.Spec.Resources.Requests.Storage().Cmp(size) >= 0 {
			continue
		}
		err := patch(ctx, p.kube, claim, func(claim *corev1.PersistentVolumeClaim) {
			claim.Spec.Resources.Requests[corev1.ResourceStorage] = size
		})
		if apierrors.IsForbidden(err) || apierrors.IsInvalid(err) {
			cannot(claim, err.Error())
			return nil
		} else if err != nil {
			return fmt.Errorf("growing %s: %w", claim.Name, err)
		}
	}
	return nil
}

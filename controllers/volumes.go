package controllers

import (
	"context"
	"fmt"
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"

	"github.com/leaseguard/leaseguard/api/v1alpha1"
	"github.com/leaseguard/leaseguard/controllers/plan"
)

// volumesFinalizer is on a cluster only while its spec asks for the volumes to be deleted with it.
const volumesFinalizer = "leaseguard.io/delete-volumes"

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
	volume, err := find[corev1.PersistentVolume](ctx, p.live, "", claim.Spec.VolumeName)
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
			"%s cannot grow to %s; delete the claim to have the member rebuilt on a new volume: %s", claim.Name, &size, clip(why))})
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

func (p *pass) keepFinalizer(ctx context.Context) error {
	return p.setFinalizer(ctx, p.cluster, p.cluster.Spec.Storage.WhenDeleted == v1alpha1.DeleteVolumes)
}

func (k kube) setFinalizer(ctx context.Context, cluster *v1alpha1.LeaseGuardCluster, wanted bool) error {
	if controllerutil.ContainsFinalizer(cluster, volumesFinalizer) == wanted {
		return nil
	}
	edited := cluster.DeepCopy()
	if wanted {
		controllerutil.AddFinalizer(edited, volumesFinalizer)
	} else {
		controllerutil.RemoveFinalizer(edited, volumesFinalizer)
	}
	if err := k.Patch(ctx, edited, client.MergeFromWithOptions(cluster, client.MergeFromWithOptimisticLock{})); err != nil {
		return fmt.Errorf("setting the cluster's finalizers: %w", err)
	}
	cluster.ObjectMeta = edited.ObjectMeta
	return nil
}

// finalize deletes a deleted cluster's volumes, if its spec still asks for that.
func (k kube) finalize(ctx context.Context, cached *v1alpha1.LeaseGuardCluster) error {
	if cached == nil || !controllerutil.ContainsFinalizer(cached, volumesFinalizer) {
		return nil
	}
	// The claims are listed first: if the cluster is there afterwards, they are not those of a successor.
	var claims corev1.PersistentVolumeClaimList
	if err := k.live.List(ctx, &claims, client.InNamespace(cached.Namespace), client.MatchingLabels(cached.MemberSelector())); err != nil {
		return err
	}
	cluster, err := find[v1alpha1.LeaseGuardCluster](ctx, k.live, cached.Namespace, cached.Name)
	if cluster == nil || cluster.UID != cached.UID {
		return err
	}
	if cluster.Spec.Storage.WhenDeleted == v1alpha1.DeleteVolumes {
		for i := range claims.Items {
			if err := k.deleteExactly(ctx, &claims.Items[i]); client.IgnoreNotFound(err) != nil {
				return err
			}
		}
	}
	return client.IgnoreNotFound(k.setFinalizer(ctx, cluster, false))
}

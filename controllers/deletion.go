package controllers

import (
	"context"
	"fmt"

	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"

	"github.com/leaseguard/leaseguard/api/v1alpha1"
	"github.com/leaseguard/leaseguard/controllers/internal/object"
)

// volumesFinalizer is on a cluster only while its spec asks for the volumes to be deleted with it.
const volumesFinalizer = "leaseguard.io/delete-volumes"

func (p *pass) keepFinalizer(ctx context.Context) error {
	wanted := p.cluster.Spec.Storage.WhenDeleted == v1alpha1.DeleteVolumes
	if err := object.SetFinalizer(ctx, p, p.cluster, volumesFinalizer, wanted); err != nil {
		return fmt.Errorf("setting the cluster's finalizers: %w", err)
	}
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
	cluster, err := object.Find[v1alpha1.LeaseGuardCluster](ctx, k.live, cached.Namespace, cached.Name)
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
	return client.IgnoreNotFound(object.SetFinalizer(ctx, k, cluster, volumesFinalizer, false))
}

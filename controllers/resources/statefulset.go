package resources

import (
	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/leaseguard/leaseguard/api/v1alpha1"
)

// StatefulSet runs count pods from the ordinal first. It never replaces a pod itself: the planner picks which goes.
func StatefulSet(c *v1alpha1.LeaseGuardCluster, settings Settings, first, count int) *appsv1.StatefulSet {
	set := &appsv1.StatefulSet{
		ObjectMeta: meta(c, c.Name),
		Spec: appsv1.StatefulSetSpec{
			Replicas:            new(int32(count)),
			Ordinals:            &appsv1.StatefulSetOrdinals{Start: int32(first)},
			Selector:            memberSelector(c),
			ServiceName:         c.PeerServiceName(),
			PodManagementPolicy: appsv1.ParallelPodManagement,
			UpdateStrategy:      appsv1.StatefulSetUpdateStrategy{Type: appsv1.OnDeleteStatefulSetStrategyType},
			PersistentVolumeClaimRetentionPolicy: &appsv1.StatefulSetPersistentVolumeClaimRetentionPolicy{
				WhenDeleted: appsv1.RetainPersistentVolumeClaimRetentionPolicyType,
				WhenScaled:  appsv1.RetainPersistentVolumeClaimRetentionPolicyType,
			},
			Template: memberTemplate(c, settings),
			VolumeClaimTemplates: []corev1.PersistentVolumeClaim{{
				ObjectMeta: metav1.ObjectMeta{Name: dataVolume, Labels: c.ObjectLabels(v1alpha1.ComponentMember)},
				Spec: corev1.PersistentVolumeClaimSpec{
					AccessModes:      []corev1.PersistentVolumeAccessMode{corev1.ReadWriteOnce},
					StorageClassName: c.Spec.Storage.StorageClassName,
					Resources: corev1.VolumeResourceRequirements{
						Requests: corev1.ResourceList{corev1.ResourceStorage: c.Spec.Storage.Size},
					},
				},
			}},
		},
	}
	stamp(&set.ObjectMeta, set.Spec.Template.Annotations[AnnotationHash])
	return set
}

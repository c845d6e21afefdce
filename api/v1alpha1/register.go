// Package v1alpha1 holds the types of the leaseguard.io API group.
//
// +kubebuilder:object:generate=true
// +groupName=leaseguard.io
package v1alpha1

//go:generate ../../hack/tool controller-gen object crd paths=. output:crd:dir=../../config/crd
//go:generate go run ../../hack/apigen ../../config/crd ../../docs/api.md
//go:generate cp -R ../../config/crd/. ../../charts/leaseguard/files/crd

import (
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"
)

// GroupVersion identifies this API.
var GroupVersion = schema.GroupVersion{Group: "leaseguard.io", Version: "v1alpha1"}

// AddToScheme registers the types of this API.
func AddToScheme(scheme *runtime.Scheme) error {
	scheme.AddKnownTypes(GroupVersion, &LeaseGuardCluster{}, &LeaseGuardClusterList{}, &LeaseGuardBackup{}, &LeaseGuardBackupList{})
	metav1.AddToGroupVersion(scheme, GroupVersion)
	return nil
}

// Package controllers runs LeaseGuard clusters on Kubernetes.
//
// A pass over a cluster observes it, keeps its plain objects as package resources describes them,
// takes the one step that package plan chooses, and writes the status once.
//
// Neither it nor any package below it is an API: they may change in any release. The API is package v1alpha1.
package controllers

//go:generate ../hack/tool controller-gen rbac:roleName=leaseguard-operator paths=./... output:rbac:dir=../charts/leaseguard/files/rbac

// +kubebuilder:rbac:groups=leaseguard.io,resources=leaseguardclusters,verbs=get;list;watch;patch
// +kubebuilder:rbac:groups=leaseguard.io,resources=leaseguardclusters/status,verbs=update
// +kubebuilder:rbac:groups=apps,resources=statefulsets,verbs=get;list;watch;create;update;delete
// +kubebuilder:rbac:groups="",resources=services;secrets,verbs=get;list;watch;create;update
// +kubebuilder:rbac:groups="",resources=pods;persistentvolumeclaims,verbs=list;watch;patch;delete
// +kubebuilder:rbac:groups="",resources=pods/eviction,verbs=create
// +kubebuilder:rbac:groups="",resources=persistentvolumes,verbs=get
// +kubebuilder:rbac:groups="",resources=nodes,verbs=list;watch
// +kubebuilder:rbac:groups=policy,resources=poddisruptionbudgets,verbs=get;list;watch;create;update
// +kubebuilder:rbac:groups=networking.k8s.io,resources=networkpolicies,verbs=get;list;watch;create;update;delete
// +kubebuilder:rbac:groups=events.k8s.io,resources=events,verbs=create;patch

package resources

import (
	corev1 "k8s.io/api/core/v1"
	networkingv1 "k8s.io/api/networking/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/intstr"

	"github.com/leaseguard/leaseguard/api/v1alpha1"
)

// NetworkPolicy opens the peer port to members, the client port to the operator, its Jobs and
// the clients in the spec, and the port for probes and metrics to all.
func NetworkPolicy(c *v1alpha1.LeaseGuardCluster, settings Settings) *networkingv1.NetworkPolicy {
	matching := func(labels map[string]string) *metav1.LabelSelector {
		return &metav1.LabelSelector{MatchLabels: labels}
	}
	clients := []networkingv1.NetworkPolicyPeer{
		{
			NamespaceSelector: matching(map[string]string{corev1.LabelMetadataName: settings.Namespace}),
			PodSelector:       matching(map[string]string{labelName: "leaseguard", v1alpha1.LabelComponent: "operator"}),
		},
		{PodSelector: matching(map[string]string{labelTransferFor: c.Name})},
	}
	clients = append(clients, c.Spec.NetworkPolicy.Clients...)
	if len(c.Spec.NetworkPolicy.Clients) == 0 {
		clients = append(clients, networkingv1.NetworkPolicyPeer{PodSelector: matching(nil)})
	}
	policy := &networkingv1.NetworkPolicy{
		ObjectMeta: meta(c, c.Name),
		Spec: networkingv1.NetworkPolicySpec{
			PodSelector: *memberSelector(c),
			PolicyTypes: []networkingv1.PolicyType{networkingv1.PolicyTypeIngress},
			Ingress: []networkingv1.NetworkPolicyIngressRule{
				ingress(v1alpha1.PeerPort, networkingv1.NetworkPolicyPeer{PodSelector: memberSelector(c)}),
				ingress(v1alpha1.ClientPort, clients...),
				ingress(v1alpha1.HTTPPort),
			},
		},
	}
	stamp(&policy.ObjectMeta, policy.Spec)
	return policy
}

func ingress(port int32, from ...networkingv1.NetworkPolicyPeer) networkingv1.NetworkPolicyIngressRule {
	return networkingv1.NetworkPolicyIngressRule{
		Ports: []networkingv1.NetworkPolicyPort{{Port: new(intstr.FromInt32(port))}},
		From:  from,
	}
}

package resources

import (
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/util/intstr"

	"github.com/leaseguard/leaseguard/api/v1alpha1"
)

// Services returns the Services for all ready members, for the leader, and for the pods' own DNS names.
func Services(c *v1alpha1.LeaseGuardCluster) []*corev1.Service {
	all, leader, peers := service(c, c.Name), service(c, c.LeaderServiceName()), service(c, c.PeerServiceName())
	leader.Spec.Selector[v1alpha1.LabelRole] = v1alpha1.RoleLeader
	peers.Spec.ClusterIP = corev1.ClusterIPNone
	peers.Spec.PublishNotReadyAddresses = true
	peers.Spec.Ports = append(peers.Spec.Ports, servicePort("peer", v1alpha1.PeerPort))
	services := []*corev1.Service{all, leader, peers}
	for _, s := range services {
		stamp(&s.ObjectMeta, s.Spec)
	}
	return services
}

func service(c *v1alpha1.LeaseGuardCluster, name string) *corev1.Service {
	return &corev1.Service{
		ObjectMeta: meta(c, name),
		Spec: corev1.ServiceSpec{
			Selector: c.MemberSelector(),
			Ports:    []corev1.ServicePort{servicePort("client", v1alpha1.ClientPort)},
		},
	}
}

func servicePort(name string, port int32) corev1.ServicePort {
	return corev1.ServicePort{Name: name, Port: port, TargetPort: intstr.FromString(name)}
}

// ServerNames lists what the members' certificate is valid for. Loopback is there for port-forwards.
func ServerNames(c *v1alpha1.LeaseGuardCluster, settings Settings) []string {
	var names []string
	for _, name := range []string{c.Name, c.LeaderServiceName(), "*." + c.PeerServiceName()} {
		qualified := name + "." + c.Namespace
		names = append(names, name, qualified, qualified+".svc", qualified+".svc."+settings.ClusterDomain)
	}
	return append(names, "localhost", "127.0.0.1", "::1")
}

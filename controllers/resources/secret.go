package resources

import (
	corev1 "k8s.io/api/core/v1"

	"github.com/leaseguard/leaseguard/api/v1alpha1"
)

// Secret holds a certificate and its key.
func Secret(c *v1alpha1.LeaseGuardCluster, name string, data map[string][]byte) *corev1.Secret {
	return &corev1.Secret{ObjectMeta: meta(c, name), Type: corev1.SecretTypeTLS, Data: data}
}

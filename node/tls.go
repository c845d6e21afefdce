package node

import (
	"context"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	grpcpeer "google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"

	"github.com/leaseguard/leaseguard/internal/certs"
	"github.com/leaseguard/leaseguard/node/admin"
)

// authorize admits anyone in plain text, and under TLS only the holder of an admin certificate.
func (n *Node) authorize(ctx context.Context) error {
	if n.certs == nil {
		return nil
	}
	if caller, ok := grpcpeer.FromContext(ctx); ok {
		info, ok := caller.AuthInfo.(credentials.TLSInfo)
		if ok && len(info.State.VerifiedChains) > 0 && certs.HasRole(info.State.VerifiedChains[0][0], admin.OrganizationAdmin) {
			return nil
		}
	}
	return status.Errorf(codes.PermissionDenied, "this call needs an admin certificate, whose subject has the organization %q", admin.OrganizationAdmin)
}

func (n *Node) reloadCertificates() func() {
	var last string
	return func() {
		changed, err := n.certs.Reload()
		switch {
		case changed:
			last = ""
			n.logger.Info("reloaded the certificates")
		case err != nil && err.Error() != last:
			last = err.Error()
			n.logger.Warn("cannot reload the certificates, so the old ones stay in use", "error", err)
		}
	}
}

package node

import (
	"github.com/hashicorp/raft"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/leaseguard/leaseguard/internal/pki"
	"github.com/leaseguard/leaseguard/internal/version"
	"github.com/leaseguard/leaseguard/leaseguard"
	"github.com/leaseguard/leaseguard/node/admin"
	"github.com/leaseguard/leaseguard/node/peer"
)

var leaseStates = map[leaseguard.Lease]admin.LeaseState{
	leaseguard.LeaseWaiting: admin.LeaseState_LEASE_STATE_WAITING,
	leaseguard.LeaseHeld:    admin.LeaseState_LEASE_STATE_HELD,
	leaseguard.LeaseIdle:    admin.LeaseState_LEASE_STATE_IDLE,
	leaseguard.LeaseQuorum:  admin.LeaseState_LEASE_STATE_QUORUM,
	leaseguard.LeaseEnded:   admin.LeaseState_LEASE_STATE_ENDED,
}

// Status describes the member from its own knowledge.
func (n *Node) Status() *admin.StatusResponse {
	g := n.guard()
	status, state := g.Status(), g.Visible()
	response := &admin.StatusResponse{
		Name: n.config.Name, Id: n.id(), ClusterId: n.dir.State.Cluster(), Version: version.Version,
		Role: n.role(), Ready: n.unready() == "", Term: status.Term, LeaderId: peer.ID(status.Leader),
		LastLogIndex: status.LastIndex, LastLogTerm: status.LastTerm, AppliedIndex: status.Applied, ReleasedIndex: status.Released,
		Members: n.members(), Lease: leaseStates[status.Lease], LeaseWait: durationpb.New(status.Waited),
		Clock: n.clock.describe(), LastHandoff: n.lastHandoff.Load(), Seeded: n.greeting().GetSeed() != "",
		Revision: state.Revision(), SizeBytes: state.Size(), QuotaBytes: n.config.Quota,
	}
	for _, alarm := range state.Alarms() {
		response.Alarms = append(response.Alarms, alarm.Type.String())
	}
	if n.certs != nil {
		certificate, authorities := n.certs.Current()
		response.CertificateSha256 = pki.Fingerprint(certificate)
		for _, authority := range authorities {
			response.CaSha256 = append(response.CaSha256, pki.Fingerprint(authority))
		}
	}
	return response
}

func (n *Node) role() admin.Role {
	self, state := find(n.members(), n.id()), n.guard().Raft().State()
	switch {
	case n.dir.State.Cluster() == 0:
		return admin.Role_ROLE_EMPTY
	case self == nil:
		return admin.Role_ROLE_UNLISTED
	case !self.GetVoter():
		return admin.Role_ROLE_LEARNER
	case state == raft.Leader:
		return admin.Role_ROLE_LEADER
	case state == raft.Candidate:
		return admin.Role_ROLE_CANDIDATE
	}
	return admin.Role_ROLE_FOLLOWER
}

// unready says why the member should get no requests. It is empty for a caught-up voter.
func (n *Node) unready() string {
	e := n.engine.Load()
	switch role := n.role(); {
	case n.stopping.Load():
		return "stopping"
	case role == admin.Role_ROLE_EMPTY:
		return "not in a cluster yet"
	case role == admin.Role_ROLE_UNLISTED:
		return "not listed among the cluster's members"
	case role == admin.Role_ROLE_LEARNER:
		return "a learner"
	case !e.serving.Load() || !e.guard.Status().CaughtUp:
		return "not caught up with a leader"
	}
	return ""
}

package node

import (
	"context"

	"github.com/hashicorp/raft"
	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/grpc"

	"github.com/leaseguard/leaseguard/internal/wait"
	"github.com/leaseguard/leaseguard/node/admin"
	"github.com/leaseguard/leaseguard/node/etcdapi"
	"github.com/leaseguard/leaseguard/node/peer"
)

// etcdMember is the member as an etcdapi.Member.
type etcdMember struct {
	n *Node
}

func (m etcdMember) Identity() etcdapi.Identity {
	r := m.n.guard().Raft()
	identity := etcdapi.Identity{Cluster: m.n.dir.State.Cluster(), Member: m.n.id(), Term: r.CurrentTerm()}
	if r.State() == raft.Leader {
		identity.Leader = identity.Member
	} else if _, leader := r.LeaderWithID(); leader != "" {
		identity.Leader = peer.ID(leader)
	}
	return identity
}

func (m etcdMember) Indexes() (last, applied uint64) {
	status := m.n.guard().Status()
	return status.LastIndex, status.Applied
}

func (m etcdMember) Ready() bool { return m.n.unready(m.n.role()) == "" }

func (m etcdMember) Authorize(ctx context.Context) error { return m.n.authorize(ctx) }

func (m etcdMember) LeaderConn() (grpc.ClientConnInterface, error) { return m.n.leaderConn() }

func (m etcdMember) Members() []*pb.Member {
	var members []*pb.Member
	for _, member := range m.n.members() {
		members = append(members, &pb.Member{
			ID: member.GetId(), Name: member.GetName(), IsLearner: !member.GetVoter(),
			PeerURLs: []string{m.n.config.url(member.GetPeerAddress())}, ClientURLs: member.GetClientUrls(),
		})
	}
	return members
}

func (m etcdMember) AddLearner(ctx context.Context, address string) (id uint64, err error) {
	response, err := atLeader(ctx, m.n, &admin.AddLearnerRequest{PeerAddress: address}, admin.AdminClient.AddLearner)
	if err != nil {
		return 0, err
	}
	members := response.GetMembers()
	return members[len(members)-1].GetId(), nil // Raft adds at the end.
}

func (m etcdMember) Promote(ctx context.Context, id uint64) error {
	_, err := atLeader(ctx, m.n, &admin.MemberRequest{Id: id}, admin.AdminClient.Promote)
	return err
}

func (m etcdMember) Remove(ctx context.Context, id uint64) error {
	_, err := atLeader(ctx, m.n, &admin.MemberRequest{Id: id}, admin.AdminClient.Remove)
	if err == nil {
		// The caller may list the members here next. A member that was itself removed may never hear of it.
		wait.Until(ctx, m.n.config.ElectionTimeout, func() bool { return find(m.n.members(), id) == nil })
	}
	return err
}

func (m etcdMember) MoveLeader(ctx context.Context, id uint64) error {
	_, err := m.n.handoff(ctx, id, "MoveLeader")
	return err
}

package etcdapi

import (
	"context"
	"errors"
	"net/url"
	"slices"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/leaseguard/leaseguard/internal/wait"
	"github.com/leaseguard/leaseguard/node/mvcc"
)

type clusterService struct {
	pb.UnimplementedClusterServer
	*Server
}

// member returns the member with an ID, or nil.
func (s *Server) member(id uint64) *pb.Member {
	for _, member := range s.config.Member.Members() {
		if member.ID == id {
			return member
		}
	}
	return nil
}

// catchUp waits until this member's log has every change of membership made so far.
// Those are no part of the store's state, so a read would not wait for them.
func (c *call) catchUp() error {
	_, err := c.propose(mvcc.BarrierCommand())
	return err
}

func (s *clusterService) MemberList(ctx context.Context, r *pb.MemberListRequest) (*pb.MemberListResponse, error) {
	return answer(ctx, s.Server, func(c *call) (_ *pb.MemberListResponse, err error) {
		if r.Linearizable {
			err = c.catchUp()
		}
		return &pb.MemberListResponse{Header: s.header(0), Members: s.config.Member.Members()}, err
	})
}

// peerAddress returns the HOST:PORT of a new member's one peer URL.
func peerAddress(urls []string) (string, error) {
	if len(urls) != 1 {
		return "", rpctypes.ErrGRPCMemberBadURLs
	}
	u, err := url.Parse(urls[0])
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" || u.Port() == "" || u.Path != "" {
		return "", rpctypes.ErrGRPCMemberBadURLs
	}
	return u.Host, nil
}

// MemberAdd adds a member that is running already. A voter starts as a learner too, until it has caught up.
func (s *clusterService) MemberAdd(ctx context.Context, r *pb.MemberAddRequest) (*pb.MemberAddResponse, error) {
	return administer(ctx, s.Server, func(c *call) (*pb.MemberAddResponse, error) {
		address, err := peerAddress(r.PeerURLs)
		if err != nil {
			return nil, err
		}
		if err := c.catchUp(); err != nil {
			return nil, err
		}
		if slices.ContainsFunc(s.config.Member.Members(), func(member *pb.Member) bool {
			known, _ := peerAddress(member.PeerURLs)
			return known == address
		}) {
			return nil, rpctypes.ErrGRPCPeerURLExist
		}
		id, err := s.config.Member.AddLearner(c, address)
		if err != nil {
			return nil, err
		}
		if !r.IsLearner {
			if err := s.promoteWhenReady(c, id); err != nil {
				return nil, status.Errorf(codes.FailedPrecondition, "leaseguard: member %x was added as a learner, but not promoted: %v", id, err)
			}
		}
		err = c.catchUp()
		return &pb.MemberAddResponse{Header: s.header(0), Member: s.member(id), Members: s.config.Member.Members()}, err
	})
}

func (s *clusterService) promoteWhenReady(ctx context.Context, id uint64) error {
	for {
		err := s.config.Member.Promote(ctx, id)
		if !errors.Is(err, rpctypes.ErrGRPCLearnerNotReady) || !wait.Sleep(ctx, tick) {
			return err
		}
	}
}

// existing returns a member of the cluster as it is now.
func (s *clusterService) existing(c *call, id uint64) (*pb.Member, error) {
	if err := c.catchUp(); err != nil {
		return nil, err
	}
	if member := s.member(id); member != nil {
		return member, nil
	}
	return nil, rpctypes.ErrGRPCMemberNotFound
}

func (s *clusterService) MemberPromote(ctx context.Context, r *pb.MemberPromoteRequest) (*pb.MemberPromoteResponse, error) {
	return administer(ctx, s.Server, func(c *call) (*pb.MemberPromoteResponse, error) {
		member, err := s.existing(c, r.ID)
		if err != nil {
			return nil, err
		}
		if !member.IsLearner {
			return nil, rpctypes.ErrGRPCMemberNotLearner
		}
		if err := s.config.Member.Promote(c, r.ID); err != nil {
			return nil, err
		}
		err = c.catchUp()
		return &pb.MemberPromoteResponse{Header: s.header(0), Members: s.config.Member.Members()}, err
	})
}

func (s *clusterService) MemberRemove(ctx context.Context, r *pb.MemberRemoveRequest) (*pb.MemberRemoveResponse, error) {
	return administer(ctx, s.Server, func(c *call) (*pb.MemberRemoveResponse, error) {
		if _, err := s.existing(c, r.ID); err != nil {
			return nil, err
		}
		err := s.config.Member.Remove(c, r.ID)
		// If it is this member that left, it may never hear so.
		members := slices.DeleteFunc(s.config.Member.Members(), func(member *pb.Member) bool { return member.ID == r.ID })
		return &pb.MemberRemoveResponse{Header: s.header(0), Members: members}, err
	})
}

func (*clusterService) MemberUpdate(context.Context, *pb.MemberUpdateRequest) (*pb.MemberUpdateResponse, error) {
	return nil, status.Error(codes.Unimplemented, "leaseguard: a member's peer address is fixed: remove the member and add a new one")
}

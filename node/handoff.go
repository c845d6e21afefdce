package node

import (
	"context"
	"errors"
	"time"

	"github.com/hashicorp/raft"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/leaseguard/leaseguard/leaseguard"
	"github.com/leaseguard/leaseguard/node/admin"
	"github.com/leaseguard/leaseguard/node/peer"
)

const maxReasonBytes = 128

func (n *Node) leads() bool {
	leader, _ := n.guard().Leader()
	return peer.ID(leader.ID) == n.id()
}

// exclusively runs one handoff or change of members at a time.
func (n *Node) exclusively(ctx context.Context, change func() error) error {
	select {
	case n.changing <- struct{}{}:
		defer func() { <-n.changing }()
		return change()
	case <-ctx.Done():
		return ctx.Err()
	}
}

// handoff moves leadership to target, or to the best voter if that is 0.
func (n *Node) handoff(ctx context.Context, target uint64, reason string) (*admin.Handoff, error) {
	if len(reason) > maxReasonBytes {
		return nil, invalid("the reason has %d bytes, and the limit is %d", len(reason), maxReasonBytes)
	}
	if target == 0 && n.leads() {
		target = n.successor(func(*peer.Greeting) bool { return true })
	}
	var server raft.ServerID
	if target != 0 {
		server = peer.ServerID(target)
	}
	var done leaseguard.Handoff
	err := n.exclusively(ctx, func() (err error) {
		done, err = n.guard().Handoff(ctx, server)
		return err
	})
	if errors.Is(err, leaseguard.ErrNotLeader) {
		return nil, rpctypes.ErrGRPCNotLeader
	}
	if err != nil {
		n.metrics.handoffs.WithLabelValues("failed").Inc()
		n.logger.Warn("a handoff failed", "reason", reason, "error", err)
		if errors.Is(err, leaseguard.ErrNoTarget) {
			return nil, refused("%v", err)
		}
		return nil, status.Error(codes.Aborted, err.Error())
	}

	record := &admin.Handoff{
		From: n.config.Name, To: n.nameOf(peer.ID(done.To)), Reason: reason,
		Time: timestamppb.Now(), Pause: durationpb.New(done.Pause), Term: done.Term,
	}
	n.lastHandoff.Store(record)
	n.metrics.handoffs.WithLabelValues("ok").Inc()
	n.metrics.handoffPause.Observe(done.Pause.Seconds())
	n.logger.Info("handed off", "to", record.GetTo(), "reason", reason, "term", done.Term, "pause", done.Pause)
	return record, nil
}

// successor picks the voter furthest ahead among those that answer, are not stopping, and suit.
// It returns 0 if there is none.
func (n *Node) successor(suits func(*peer.Greeting) bool) (best uint64) {
	voters := n.others(true)
	greetings, _ := n.greetAll(n.life, voters)
	followers := n.guard().Status().Followers
	for i, g := range greetings {
		id := voters[i].ID
		if g.GetId() != id || g.GetStopping() || !suits(g) {
			continue
		}
		if best == 0 || followers[peer.ServerID(id)].Match > followers[peer.ServerID(best)].Match {
			best = id
		}
	}
	return best
}

// handOffForClock returns a task that moves leadership to a member with a clock bound.
// It waits for a second look, so that a bound that is only late does not move it.
func (n *Node) handOffForClock() func() {
	var lost time.Time
	return func() {
		switch {
		case !n.leads() || n.clock.status().Bounded:
			lost = time.Time{}
		case lost.IsZero():
			lost = time.Now()
		case time.Since(lost) > time.Second:
			lost = time.Now()
			if target := n.successor((*peer.Greeting).GetClockBounded); target != 0 {
				_, _ = n.handoff(n.life, target, "Clock") // It logs a failure, and the next look tries again.
			}
		}
	}
}

package shim

import (
	"context"
	"time"

	"github.com/hashicorp/raft"
)

// Consumer implements raft.Transport.
func (t *Transport) Consumer() <-chan raft.RPC { return t.consumer }

func (t *Transport) receive() {
	for {
		select {
		case rpc := <-t.Transport.Consumer():
			switch request := rpc.Command.(type) {
			case *raft.AppendEntriesRequest:
				t.receiveAppend(rpc, request)
			case *raft.InstallSnapshotRequest:
				t.receiveSnapshot(rpc, request)
			case *raft.RequestVoteRequest:
				vouched := *request
				vouched.ID, rpc.Command = t.asVoter(request.ID), &vouched
				t.deliver(rpc)
			case *raft.RequestPreVoteRequest:
				vouched := *request
				vouched.ID, rpc.Command = t.asVoter(request.ID), &vouched
				t.deliver(rpc)
			default:
				t.deliver(rpc)
			}
		case <-t.closed:
			return
		}
	}
}

func (t *Transport) deliver(rpc raft.RPC) {
	select {
	case t.consumer <- rpc:
	case <-t.closed:
	}
}

// ask delivers a message and waits for Raft's answer.
func (t *Transport) ask(ctx context.Context, rpc raft.RPC) (raft.RPCResponse, bool) {
	answer := make(chan raft.RPCResponse, 1)
	rpc.RespChan = answer
	for consumer := t.consumer; ; consumer = nil {
		select {
		case consumer <- rpc:
		case response := <-answer:
			return response, true
		case <-ctx.Done():
			return raft.RPCResponse{}, false
		case <-t.closed:
			return raft.RPCResponse{}, false
		}
	}
}

func (t *Transport) receiveAppend(rpc raft.RPC, request *raft.AppendEntriesRequest) {
	if request.Term < t.raft.CurrentTerm() {
		t.deliver(rpc)
		return
	}
	t.heard.Store(nil)
	leader := raft.Server{ID: raft.ServerID(request.ID), Address: t.DecodePeer(request.Addr)}
	t.hooks.Heard(request.Term, leader, decodeReleased(request.Leader)) //nolint:staticcheck // See encodeReleased.
	rpc.Command = skipSnapshotted(request, t.log.snapshot.Load())
	t.deliver(rpc)
	now := time.Now()
	t.heard.Store(&now)
}

// skipSnapshotted cuts from an append what the follower's snapshot holds. That part is committed, so
// it matches any later leader's log, but Raft would look for it in the log, and refuse the append.
func skipSnapshotted(request *raft.AppendEntriesRequest, snapshot uint64) *raft.AppendEntriesRequest {
	if snapshot == 0 || request.PrevLogEntry > snapshot {
		return request
	}
	rest := after(request, snapshot)
	rest.PrevLogEntry, rest.PrevLogTerm = 0, 0
	return rest
}

// Silence is how long ago a leader last sent to this member. It is 0 while this member is the slow one.
func (t *Transport) Silence() time.Duration {
	if heard := t.heard.Load(); heard != nil {
		return time.Since(*heard)
	}
	return 0
}

// Campaign makes a follower of term stand for election at once, as the target of a transfer does.
// It reports false if Raft is in a later term, or is so busy that the reason may pass before it is free.
func (t *Transport) Campaign(term uint64) bool {
	header := raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax}
	ctx, cancel := context.WithTimeout(context.Background(), t.timeout/10)
	defer cancel()
	// Raft ignores a transfer during a pre-vote of its own, which the others may refuse. A heartbeat ends that.
	_, ok := t.ask(ctx, raft.RPC{Command: &raft.AppendEntriesRequest{RPCHeader: header, Term: term}})
	if !ok || t.raft.CurrentTerm() != term {
		return false
	}
	_, ok = t.ask(ctx, raft.RPC{Command: &raft.TimeoutNowRequest{RPCHeader: header}})
	return ok
}

package etcdapi

import (
	"strings"
	"testing"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/grpc"
)

// unused reports whether no share of the budget is held.
func (b *budget) unused() bool {
	free := b.free.TryAcquire(b.bytes)
	if free {
		b.free.Release(b.bytes)
	}
	return free
}

func TestBudget(t *testing.T) {
	b, ctx := newBudget(10, 1, time.Millisecond), testContext(t)
	all := must(b.take(ctx, 99, patience))(t)
	wantError(t, errorOf(b.take(ctx, 1, patience)), rpctypes.ErrGRPCRequestTooManyRequests)
	all.keep(4)
	must(b.take(ctx, 6, time.Millisecond))(t)

	b.patience = patience
	rest := must(b.take(ctx, 6, patience))(t) // Once the last has lapsed.
	waited := make(chan *share)
	go func() {
		s, _ := b.take(ctx, 4, patience)
		waited <- s
	}()
	eventually(t, "the seat is taken", func() bool { return b.seats.Load() == 0 })
	wantError(t, errorOf(b.take(ctx, 1, patience)), rpctypes.ErrGRPCRequestTooManyRequests)
	all.release()
	for _, s := range []*share{<-waited, rest, all} {
		s.release()
	}
	if !b.unused() {
		t.Error("a share was not given back")
	}
}

func TestReplyHoldsItsShareUntilItsBufferIsFreed(t *testing.T) {
	b := newBudget(10, 0, 0)
	reply := &meteredReply{&pb.SnapshotResponse{Blob: make([]byte, smallReplyBytes)}, must(b.take(t.Context(), 1, patience))(t)}
	encoded := must(newCodec().Marshal(reply))(t)
	if b.unused() {
		t.Error("the share was given back before the reply was sent")
	}
	if encoded.Free(); !b.unused() {
		t.Error("the share was not given back")
	}
}

func TestClientsThatStallHoldUpNobodyForLong(t *testing.T) {
	t.Parallel()
	m := startOne(t, Config{Quota: 16 << 20})
	for range m.server.requests.bytes/maxMessageBytes + 1 {
		must(m.conn.NewStream(testContext(t), &grpc.StreamDesc{ClientStreams: true}, pb.KV_Put_FullMethodName))(t)
	}
	m.put(t, "k", strings.Repeat("v", 1<<20))
	if !m.has(t, "k") {
		t.Error("the key is missing")
	}
	eventually(t, "all shares are back", func() bool { return m.server.requests.unused() && m.server.replies.unused() })
}

package etcdapi

import (
	"context"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/mvccpb"
	"golang.org/x/sync/semaphore"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// smallReplyBytes is the size up to which a reply needs no share of the budget.
const smallReplyBytes = 256 << 10

// replyBudget makes large replies take turns. A reply shares the store's memory until gRPC encodes it,
// and then takes as much again.
type replyBudget struct {
	bytes int64
	free  *semaphore.Weighted
}

func newReplyBudget(bytes int64) *replyBudget {
	return &replyBudget{bytes: bytes, free: semaphore.NewWeighted(bytes)}
}

// reserve waits until a reply of the given size fits, and counts it until its request is over.
func (b *replyBudget) reserve(c *call, size int64) error {
	if size <= smallReplyBytes {
		return nil
	}
	if size > 2*b.bytes {
		return status.Errorf(codes.ResourceExhausted, "leaseguard: the request was carried out, but its reply of %d bytes exceeds %d", size, 2*b.bytes)
	}
	size = min(size, b.bytes)
	if err := b.free.Acquire(c, size); err != nil {
		return err
	}
	context.AfterFunc(c.parent, func() { b.free.Release(size) })
	return nil
}

// keyValueBytes is about the encoded size of key-values, any of which may be nil.
func keyValueBytes(kvs ...*mvccpb.KeyValue) (size int64) {
	const numbers = 32
	for _, kv := range kvs {
		size += int64(len(kv.GetKey())+len(kv.GetValue())) + numbers
	}
	return size
}

func txnBytes(response *pb.TxnResponse) (size int64) {
	for _, op := range response.GetResponses() {
		size += keyValueBytes(op.GetResponseRange().GetKvs()...) + keyValueBytes(op.GetResponseDeleteRange().GetPrevKvs()...) +
			keyValueBytes(op.GetResponsePut().GetPrevKv()) + txnBytes(op.GetResponseTxn())
	}
	return size
}

// whileSending runs the body of a stream that holds on to a state, and so to memory that the quota no longer
// counts. It ends the stream if the client lets the limit pass without the body making progress.
func whileSending(limit time.Duration, body func(progress func()) error) error {
	stalled := time.NewTimer(limit)
	defer stalled.Stop()
	result := make(chan error, 1)
	go func() { result <- body(func() { stalled.Reset(limit) }) }()
	select {
	case err := <-result:
		return clientError(err)
	case <-stalled.C:
		return status.Errorf(codes.Unavailable, "leaseguard: the client took nothing from the stream for %v", limit)
	}
}

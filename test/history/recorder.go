package history

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"
)

// Recorder sends requests and keeps their outcomes. It is safe for concurrent use.
type Recorder struct {
	prefix string
	groups int
	start  time.Time

	clients, values atomic.Int64

	mu  sync.Mutex
	ops []Op
}

// NewRecorder starts a history over groups of keys under prefix, where no key may exist yet and
// nobody else may write. Checking takes memory with the square of a group's requests: allow a
// group for every 5,000.
func NewRecorder(prefix string, groups int) *Recorder {
	return &Recorder{prefix: prefix, groups: groups, start: time.Now()}
}

// Ops returns the requests that have ended so far.
func (r *Recorder) Ops() []Op { return r.OpsAfter(0) }

// OpsAfter is Ops without the first n, which the caller has already had.
func (r *Recorder) OpsAfter(n int) []Op {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.ops[n:])
}

// Client sends one request at a time.
type Client struct {
	recorder *Recorder
	id       int
	kv       clientv3.KV
}

// Client adds a client that sends its requests to kv.
func (r *Recorder) Client(kv clientv3.KV) *Client {
	return &Client{recorder: r, id: int(r.clients.Add(1) - 1), kv: kv}
}

// Do sends one request, and records and returns its outcome.
func (c *Client) Do(ctx context.Context, request Request) Op {
	r := c.recorder
	op := Op{Request: request, Client: c.id}
	if op.Kind == Put || op.Kind == Swap {
		op.Value = "v" + strconv.FormatInt(r.values.Add(1), 10)
	}
	op.Call = time.Since(r.start)
	found, err := c.send(ctx, &op)
	op.Return = time.Since(r.start)
	if err != nil {
		op.Error = err.Error()
	}
	for _, kv := range found {
		r.note(&op, kv)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.ops = append(r.ops, op)
	return op
}

// send fills in the revision and whether a swap took place, and returns the entries in the reply.
func (c *Client) send(ctx context.Context, op *Op) ([]*mvccpb.KeyValue, error) {
	reply, err := c.kv.Do(ctx, c.recorder.encode(op))
	if err != nil {
		return nil, err
	}
	switch op.Kind {
	case Put:
		op.Revision = reply.Put().Header.GetRevision()
		return []*mvccpb.KeyValue{reply.Put().PrevKv}, nil
	case Delete:
		op.Revision = reply.Del().Header.GetRevision()
		return reply.Del().PrevKvs, nil
	case Swap:
		txn := reply.Txn()
		op.Revision, op.Swapped = txn.Header.GetRevision(), txn.Succeeded
		if txn.Succeeded {
			return []*mvccpb.KeyValue{txn.Responses[0].GetResponsePut().GetPrevKv()}, nil
		}
		return txn.Responses[0].GetResponseRange().GetKvs(), nil
	default:
		op.Revision = reply.Get().Header.GetRevision()
		return reply.Get().Kvs, nil
	}
}

func (r *Recorder) encode(op *Op) clientv3.Op {
	key := r.key(op.Group, op.Key)
	put := clientv3.OpPut(key, op.Value, clientv3.WithPrevKV())
	switch op.Kind {
	case Range:
		return clientv3.OpGet(r.key(op.Group, 0), clientv3.WithRange(r.key(op.Group, KeysPerGroup)))
	case Put:
		return put
	case Delete:
		return clientv3.OpDelete(key, clientv3.WithPrevKV())
	case Swap:
		expected := clientv3.Compare(clientv3.Value(key), "=", op.Expect)
		if op.Expect == "" {
			expected = clientv3.Compare(clientv3.Version(key), "=", 0)
		}
		return clientv3.OpTxn([]clientv3.Cmp{expected}, []clientv3.Op{put}, []clientv3.Op{clientv3.OpGet(key)})
	default:
		return clientv3.OpGet(key)
	}
}

func (r *Recorder) key(group, key int) string { return fmt.Sprintf("%s%d/%d", r.prefix, group, key) }

func (r *Recorder) note(op *Op, kv *mvccpb.KeyValue) {
	if kv == nil {
		return
	}
	for key := range KeysPerGroup {
		if string(kv.Key) == r.key(op.Group, key) && (op.Kind == Range || key == op.Key) {
			op.Seen[key] = Entry{Value: string(kv.Value), Revision: kv.ModRevision}
			return
		}
	}
	// No state holds this entry, so the check fails on it.
	op.Seen[op.Key] = Entry{Value: fmt.Sprintf("stray key %q", kv.Key)}
}

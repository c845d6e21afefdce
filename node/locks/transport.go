package locks

import (
	"context"
	"sync"
	"time"

	"github.com/leaseguard/leaseguard/leaseguard/flease"
	"github.com/leaseguard/leaseguard/node/locks/internal/peerpb"
)

const (
	// maxQueued is how many messages may wait for one peer. It also limits a batch, to under 4 MiB.
	maxQueued       = 4096
	exchangeTimeout = 2 * time.Second
	// senderIdle is how long a peer's sender outlives its last message.
	senderIdle = time.Minute
)

// transport keeps one call to each peer in flight. What piles up meanwhile goes in the next.
type transport struct {
	cluster Cluster
	life    context.Context
	end     context.CancelFunc
	senders sync.WaitGroup

	mu     sync.Mutex
	queues map[string]*queue
}

type queue struct {
	batch
	filled chan struct{}
}

type batch struct {
	messages []*peerpb.Message
	replyTo  []func(flease.Reply)
}

func newTransport(cluster Cluster) *transport {
	life, end := context.WithCancel(context.Background())
	return &transport{cluster: cluster, life: life, end: end, queues: map[string]*queue{}}
}

func (t *transport) close() {
	t.mu.Lock()
	t.end()
	t.mu.Unlock()
	t.senders.Wait()
}

// Send implements flease.Transport.
func (t *transport) Send(to string, message flease.Message, reply func(flease.Reply)) {
	encoded := encodeMessage(message)
	t.mu.Lock()
	defer t.mu.Unlock()
	q := t.queues[to]
	if t.life.Err() != nil || q != nil && len(q.messages) >= maxQueued {
		reply(flease.Reply{})
		return
	}
	if q == nil {
		q = &queue{filled: make(chan struct{}, 1)}
		t.queues[to] = q
		t.senders.Go(func() { t.drain(to, q) })
	}
	q.messages, q.replyTo = append(q.messages, encoded), append(q.replyTo, reply)
	select {
	case q.filled <- struct{}{}:
	default:
	}
}

func (t *transport) drain(to string, q *queue) {
	idle := time.NewTimer(senderIdle)
	defer idle.Stop()
	for last := false; !last; idle.Reset(senderIdle) {
		select {
		case <-q.filled:
		case <-idle.C:
			last = true
		case <-t.life.Done():
			last = true
		}
		t.mu.Lock()
		next := q.batch
		q.batch = batch{}
		if last {
			delete(t.queues, to)
		}
		t.mu.Unlock()
		t.deliver(to, next)
	}
}

func (t *transport) deliver(to string, b batch) {
	if len(b.messages) == 0 {
		return
	}
	replies := t.exchange(to, b.messages)
	for i, reply := range b.replyTo {
		if len(replies) == len(b.messages) {
			reply(decodeReply(replies[i]))
		} else {
			reply(flease.Reply{})
		}
	}
}

// exchange returns no replies if it fails. The request that needed them names the silent member.
func (t *transport) exchange(to string, messages []*peerpb.Message) []*peerpb.Reply {
	conn, err := t.cluster.Peer(to)
	if err != nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(t.life, exchangeTimeout)
	defer cancel()
	replies, _ := peerpb.NewRegistersClient(conn).Exchange(ctx, &peerpb.Messages{Messages: messages})
	return replies.GetReplies()
}

type peerServer struct {
	peerpb.UnsafeRegistersServer
	member *flease.Member
}

func (s peerServer) Exchange(_ context.Context, in *peerpb.Messages) (*peerpb.Replies, error) {
	replies := make([]*peerpb.Reply, len(in.GetMessages()))
	for i, message := range in.GetMessages() {
		replies[i] = encodeReply(s.member.Handle(decodeMessage(message)))
	}
	return &peerpb.Replies{Replies: replies}, nil
}

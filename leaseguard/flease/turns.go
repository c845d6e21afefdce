package flease

import (
	"context"
	"sync"
)

// turns lets one request at a time work on a name, so that a member never outbids itself.
type turns struct {
	mu     sync.Mutex
	queues map[string]*queue
}

type queue struct {
	head   chan struct{}
	length int
}

func (t *turns) take(ctx context.Context, name string) (done func(), err error) {
	q := t.join(name)
	select {
	case q.head <- struct{}{}:
		return func() { <-q.head; t.leave(name, q) }, nil
	case <-ctx.Done():
		t.leave(name, q)
		return nil, ctx.Err()
	}
}

func (t *turns) join(name string) *queue {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.queues == nil {
		t.queues = map[string]*queue{}
	}
	q := t.queues[name]
	if q == nil {
		q = &queue{head: make(chan struct{}, 1)}
		t.queues[name] = q
	}
	q.length++
	return q
}

func (t *turns) leave(name string, q *queue) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if q.length--; q.length == 0 {
		delete(t.queues, name)
	}
}

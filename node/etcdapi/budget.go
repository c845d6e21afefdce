package etcdapi

import (
	"context"
	"sync/atomic"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"golang.org/x/sync/semaphore"
)

// budget is memory that requests take turns to use.
type budget struct {
	bytes int64
	free  *semaphore.Weighted
	// seats is how many more may wait, and patience for how long.
	seats    atomic.Int64
	patience time.Duration
}

func newBudget(bytes, seats int64, patience time.Duration) *budget {
	b := &budget{bytes: bytes, free: semaphore.NewWeighted(bytes), patience: patience}
	b.seats.Store(seats)
	return b
}

// share is a part of a budget.
type share struct {
	budget *budget
	bytes  atomic.Int64
	lapse  *time.Timer
}

// take waits for a share, which is the whole budget at most. How long it is needed is up to a client, so it
// lapses after the given time unless it is kept: a client that has stalled must not hold up the others.
func (b *budget) take(ctx context.Context, bytes int64, lapse time.Duration) (*share, error) {
	bytes = min(bytes, b.bytes)
	if !b.free.TryAcquire(bytes) {
		if err := b.wait(ctx, bytes); err != nil {
			return nil, err
		}
	}
	s := &share{budget: b}
	s.bytes.Store(bytes)
	s.lapse = time.AfterFunc(lapse, func() { s.shrink(0) })
	return s, nil
}

func (b *budget) wait(ctx context.Context, bytes int64) error {
	defer b.seats.Add(1)
	if b.seats.Add(-1) < 0 {
		return rpctypes.ErrGRPCRequestTooManyRequests
	}
	ctx, cancel := context.WithTimeout(ctx, b.patience)
	defer cancel()
	if b.free.Acquire(ctx, bytes) != nil {
		return rpctypes.ErrGRPCRequestTooManyRequests
	}
	return nil
}

// keep stops the share from lapsing, and gives back all of it above the given bytes.
func (s *share) keep(bytes int64) {
	s.lapse.Stop()
	s.shrink(bytes)
}

func (s *share) release() { s.keep(0) }

func (s *share) shrink(to int64) {
	for held := s.bytes.Load(); held > to; held = s.bytes.Load() {
		if s.bytes.CompareAndSwap(held, to) {
			s.budget.free.Release(held - to)
		}
	}
}

package flease

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"
)

// After being outbid, a member pauses for a random part of a span that doubles between these.
const (
	minBackoff = 200 * time.Microsecond
	maxBackoff = 200 * time.Millisecond
)

// Do carries out a request, trying again while other members outbid it. After an error the request
// may or may not have taken effect, and may be repeated at any member.
func (m *Member) Do(ctx context.Context, request Request) (Result, error) {
	return m.do(ctx, request, false)
}

// DoOrWait is Do for a caller that will repeat an Acquire until it is granted. If the name is held,
// it answers only once that may have changed, or after patience. Its refusal may come from this
// member's register alone, so that waiters do not outbid the holder's renewals.
//
// It never grants after waiting, because the caller counts a lease from before it asked.
func (m *Member) DoOrWait(ctx context.Context, request Request, patience time.Duration) (Result, error) {
	waits := request.Operation == Acquire
	result, err := m.do(ctx, request, waits)
	if err != nil || result.Granted || !waits {
		return result, err
	}
	if released, left := m.watch(request.Name, result.Lease); left > 0 {
		err = pause(ctx, min(left, patience), released)
	}
	return result, err
}

func (m *Member) do(ctx context.Context, request Request, trustLocal bool) (Result, error) {
	if err := request.validate(m.config.Limits); err != nil {
		return Result{}, err
	}
	done, err := m.turns.take(ctx, request.Name)
	if err != nil {
		return Result{}, err
	}
	defer done()
	if trustLocal {
		if lease, held := m.heldByAnother(request); held {
			return Result{Lease: lease}, nil
		}
	}
	var rival Ballot
	for backoff := minBackoff; ; backoff = min(2*backoff, maxBackoff) {
		a, err := m.begin(request, rival)
		if err != nil {
			return Result{}, err
		}
		if m.drive(ctx, a); !errors.Is(a.err, errOutbid) {
			return a.result, a.err
		}
		rival = a.rival
		if err := pause(ctx, rand.N(backoff), nil); err != nil {
			return Result{}, err
		}
	}
}

func (m *Member) drive(ctx context.Context, a *attempt) {
	type answer struct {
		from  string
		write bool
		reply Reply
	}
	answers := make(chan answer, 2*len(a.voters))
	for next := sendAgain; next != finished; {
		if write := a.message.Write; next == sendAgain {
			for _, voter := range a.voters {
				if voter == m.config.ID {
					answers <- answer{voter, write, m.Handle(a.message)}
				} else {
					m.config.Transport.Send(voter, a.message, func(reply Reply) { answers <- answer{voter, write, reply} })
				}
			}
		}
		select {
		case got := <-answers:
			next = a.receive(got.from, got.write, got.reply)
		case <-ctx.Done():
			next = a.fail(ctx.Err())
		}
	}
}

// heldByAnother trusts only a register written in the current slot, so a member that has missed a
// release soon asks the others.
func (m *Member) heldByAnother(request Request) (Lease, bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	now, err := m.observe()
	r := m.registers[request.Name]
	if err != nil || r == nil || r.written.Slot < m.config.Limits.slot(now.Earliest) {
		return Lease{}, false
	}
	return r.lease, r.lease.Holder != request.Holder && !r.lease.over(now)
}

// watch returns a channel that is closed when lease is released, and the time until it is over.
func (m *Member) watch(name string, lease Lease) (<-chan struct{}, time.Duration) {
	m.mu.Lock()
	defer m.mu.Unlock()
	now, err := m.now()
	if r := m.registers[name]; err != nil || r != nil && r.lease.Holder == "" && r.lease.Token >= lease.Token {
		return nil, 0
	}
	if m.changes[name] == nil {
		m.changes[name] = make(chan struct{})
	}
	return m.changes[name], lease.Expires.Sub(now.Earliest) + time.Nanosecond
}

func pause(ctx context.Context, d time.Duration, interrupt <-chan struct{}) error {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-interrupt:
	case <-ctx.Done():
	}
	return ctx.Err()
}

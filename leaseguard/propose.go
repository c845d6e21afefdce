package leaseguard

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/leaseguard/leaseguard/internal/rules"
)

// stuckTimeouts is how many election timeouts Raft may go on refusing writes after a transfer.
const stuckTimeouts = 5

// Propose replicates a command and returns its result, once it is released and visible on this member.
// It waits through elections and handoffs, and the command takes effect at most once.
// The caller must not change data afterwards.
func (g *Guard[S, R]) Propose(ctx context.Context, data []byte) (R, error) {
	var none R
	if len(data) > MaxCommandBytes {
		return none, fmt.Errorf("%w: %d bytes, and the limit is %d", ErrTooLarge, len(data), MaxCommandBytes)
	}
	if err := ctx.Err(); err != nil {
		return none, err
	}
	g.mu.Lock()
	leading := g.role.leading != 0
	if !leading && g.config.Peers == nil {
		g.mu.Unlock()
		return none, ErrNotLeader
	}
	w, err := g.writes.add(g.origin, data)
	g.mu.Unlock()
	if err != nil {
		return none, err
	}
	if leading {
		g.wake.proposer.Ring()
	} else {
		g.wake.forwarder.Ring()
	}

	if err := g.await(ctx, w.done); err != nil {
		g.mu.Lock()
		g.writes.abandon(w)
		g.mu.Unlock()
		return none, err
	}
	if w.err == nil {
		g.counters.writes.Add(1)
	}
	return w.result, w.err
}

// runProposer is the only caller of Raft's Apply, so entries reach the log in the order of their rounds.
func (g *Guard[S, R]) runProposer() {
	for g.await(g.life, g.wake.proposer) == nil {
		for e, reign := g.nextEntry(); e != nil; e, reign = g.nextEntry() {
			began, data := time.Now(), e.encode()
			g.append(reign, e.round, data)
			if len(data) < batchBytes/2 {
				g.pace(e.round, min(2*time.Since(began), g.timeout/10))
			}
		}
	}
}

// pace lets the next batch grow until an entry is applied, since each entry costs every member a sync.
// The limit follows the disk, so that entries still overlap on their way to distant followers.
func (g *Guard[S, R]) pace(round uint64, limit time.Duration) {
	due := time.NewTimer(limit)
	defer due.Stop()
	for {
		g.mu.Lock()
		v, role := g.view.Load(), g.role
		g.mu.Unlock()
		if v.reader.Confirmed(round) || role.leading == 0 || role.holding {
			return
		}
		select {
		case <-v.changed:
		case <-role.changed:
		case <-due.C:
			return
		}
	}
}

// nextEntry returns nil if there is nothing to propose.
func (g *Guard[S, R]) nextEntry() (*entry, *reign) {
	g.mu.Lock()
	defer g.mu.Unlock()
	w, term := &g.writes, g.role.leading
	if term == 0 && g.config.Peers == nil {
		for _, q := range w.queued {
			w.finish(q, ErrNotLeader)
		}
		w.queued = nil
	}
	if term == 0 || g.role.ended != 0 || len(w.inFlight) >= maxEntriesInFlight {
		return nil, nil
	}

	e, kind := &entry{origin: g.origin}, rules.EndLease
	if !g.role.holding {
		if g.role.cleared || g.defersCommit() {
			e.commands = w.nextBatch(term)
		}
		kind = rules.Commands
		if len(e.commands) == 0 {
			if w.proposed >= w.wanted {
				return nil, nil
			}
			kind = rules.Renewal
		}
	}
	header, proposal := g.rules.Propose(kind, term, g.now())
	e.Header, e.round, w.proposed = header, proposal.Round, proposal.Round
	w.inFlight = append(w.inFlight, proposal)
	if kind == rules.EndLease {
		g.role.ended = proposal.Round
		g.settle() // Rule 5: readers lose the lease before Raft sees the entry.
	}
	return e, g.reign
}

// append returns when the entry is in the leader's log, or the reign is over. Commands that
// arrive while the disk works make up the next entry.
func (g *Guard[S, R]) append(reign *reign, round uint64, data []byte) {
	var refusedAt time.Time
	for {
		err := g.awaitStored(reign.ctx, round, g.raft.Apply(data, 0))
		// This error means that the entry was not appended. After any other, Raft steps down.
		if !errors.Is(err, raft.ErrLeadershipTransferInProgress) || !g.pause(reign.ctx) {
			return
		}
		if refusedAt.IsZero() {
			refusedAt = time.Now()
		} else if time.Since(refusedAt) > stuckTimeouts*g.config.Raft.ElectionTimeout {
			g.stop(ErrStuck)
		}
	}
}

// awaitStored asks the future only when the log is slow to answer, because Raft
// never answers one that it shuts down with, and that would leave a goroutine behind.
func (g *Guard[S, R]) awaitStored(ctx context.Context, round uint64, future raft.Future) error {
	slow := time.NewTimer(g.timeout / 10)
	defer slow.Stop()
	var answer chan error
	for g.storedRound.Load() < round {
		select {
		case <-g.wake.stored:
		case <-slow.C:
			answer = make(chan error, 1)
			go func() { answer <- future.Error() }()
		case err := <-answer:
			return err
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

func (g *Guard[S, R]) onStore(logs []*raft.Log) {
	for _, log := range slices.Backward(logs) {
		if log.Type != raft.LogCommand || len(log.Data) < entryHeaderBytes {
			continue
		}
		d := decoder{rest: log.Data[5:]}
		if e := d.entryHeader(); e.origin == g.origin && e.round > g.storedRound.Load() {
			g.storedRound.Store(e.round)
			g.wake.stored.Ring()
		}
	}
}

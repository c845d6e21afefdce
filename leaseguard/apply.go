package leaseguard

import (
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/leaseguard/leaseguard/internal/rules"
)

// version is the state after one entry.
type version[S State] struct {
	index, term uint64
	state       S
	entry       []byte // kept for snapshots while the entry is unreleased
}

// view is what readers see, without a lock. Each change replaces it.
type view[S State] struct {
	reader   rules.Reader
	versions []version[S]
	changed  chan struct{}
	renewing atomic.Bool
}

// applier is the raft.FSM.
type applier[S State, R any] struct {
	g *Guard[S, R]
}

// outcome is the result of a command that was proposed here.
type outcome[R any] struct {
	number uint64
	result R
}

// Apply never blocks on a lease: what is not yet released waits in versions.
func (a applier[S, R]) Apply(log *raft.Log) any {
	g := a.g
	if g.life.Err() != nil {
		return nil
	}
	e, outcomes, err := g.run(log)
	if err != nil {
		g.stop(err)
		return nil
	}
	next := g.versionAfter(log)
	stored := g.log.TakeStored(log.Index)

	g.mu.Lock()
	defer g.mu.Unlock()
	var own rules.Proposal
	if e.origin == g.origin {
		own = g.writes.land(e.round)
		g.wake.proposer.Ring()
	}
	g.rules.Apply(rules.Entry{Index: log.Index, Term: log.Term, Header: e.Header, Stored: stored, Own: own})
	if log.Term > g.appliedTerm() && g.writes.retryBefore(log.Term) {
		g.wake.proposer.Ring()
		g.wake.forwarder.Ring()
	}
	g.writes.applied(log.Index, outcomes)
	g.versions = append(g.versions, next)
	g.settle()
	if own.Round != 0 && g.rules.Visible() < log.Index {
		g.counters.deferred.Add(uint64(len(e.commands)))
	}
	return nil
}

// StoreConfiguration makes Raft count configuration entries as applied, so that it can snapshot after one.
func (applier[S, R]) StoreConfiguration(uint64, raft.Configuration) {}

// run applies an entry's commands. They count only in the term that they were meant for,
// so their proposer knows when it is safe to propose them again.
func (g *Guard[S, R]) run(log *raft.Log) (e entry, outcomes []outcome[R], err error) {
	if e, err = decodeEntry(log.Data); err != nil {
		return e, nil, fmt.Errorf("entry %d: %w", log.Index, err)
	}
	if e.For != log.Term {
		return e, nil, nil
	}
	for _, c := range e.commands {
		awaited := c.origin == g.origin
		result, err := g.fsm.Apply(Command{Term: log.Term, Data: c.data, Awaited: awaited})
		if err != nil {
			return e, nil, fmt.Errorf("entry %d: %w", log.Index, err)
		}
		if awaited {
			outcomes = append(outcomes, outcome[R]{number: c.number, result: result})
		}
	}
	return e, outcomes, nil
}

func (g *Guard[S, R]) versionAfter(log *raft.Log) version[S] {
	return version[S]{index: log.Index, term: log.Term, state: g.fsm.State(), entry: log.Data}
}

func (g *Guard[S, R]) appliedTerm() uint64 { return g.versions[len(g.versions)-1].term }

// settle carries out what the rules now allow. The order matters: readers see a state
// before its writes are acknowledged, and before any other member hears that it is released.
func (g *Guard[S, R]) settle() {
	var now rules.Now
	if g.rules.Waiting() {
		now = g.now()
	}
	if g.rules.Clear(now) > 0 {
		g.wake.clearer.Ring()
	}

	n := 0
	for n+1 < len(g.versions) && g.versions[n+1].index <= g.rules.Visible() {
		n++
	}
	released := g.versions[1 : n+1]
	if n > 0 {
		g.versions = slices.Clone(g.versions[n:])
	}
	next := &view[S]{reader: g.rules.Reader(), versions: g.versions, changed: make(chan struct{})}
	previous := g.view.Swap(next)
	if g.config.OnRelease != nil {
		for _, v := range released {
			g.config.OnRelease(v.state)
		}
	}
	close(previous.changed)
	g.released.Store(g.rules.Released())
	g.writes.acknowledge(g.versions[0].index)
	g.catchUp.reach(g.versions[0].index)

	if g.role.leading != 0 && next.reader.Term == g.role.leading {
		g.transport.Announce(g.rules.Applied())
		g.noteClearing(next.reader.Cleared)
	}
}

func (g *Guard[S, R]) noteClearing(cleared bool) {
	switch {
	case g.role.cleared:
	case cleared:
		if g.waiting != 0 {
			g.waited = g.config.Timer() - g.waiting
		}
		g.role.cleared = true
		g.roleChanged()
	case g.waiting == 0:
		g.waiting = g.config.Timer()
	}
}

// runClearer releases deferred writes when the earlier leases have run out.
func (g *Guard[S, R]) runClearer() {
	var due <-chan time.Time
	for {
		select {
		case <-g.wake.clearer:
		case <-due:
		case <-g.life.Done():
			return
		}
		g.mu.Lock()
		due = nil
		if wait := g.rules.Clear(g.now()); wait > 0 {
			due = time.After(wait)
		} else {
			g.settle()
		}
		g.mu.Unlock()
	}
}

// Visible returns the newest released state. It may be stale, but it never holds a write
// that a linearizable read anywhere could still miss.
func (g *Guard[S, R]) Visible() S { return g.view.Load().versions[0].state }

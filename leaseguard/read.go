package leaseguard

import (
	"context"

	"github.com/leaseguard/leaseguard/internal/rules"
)

// permit lets the reads that arrived before it was sought answer from a point in the log.
type permit struct {
	rules.Point
	path path
	// term is this member's own, if it gave the permit as a cleared leader.
	term uint64
}

// ask is one search for a permit, shared by all the reads that arrived while the last one ran.
type ask struct {
	permit permit
	err    error
	done   chan struct{}
}

// Read returns a state that a linearizable read may answer from. A leader with a lease needs no I/O for it.
//
// While a new leader waits for the old one's lease, some entries are in limbo: the old leader may or
// may not be showing them. Read calls changed with the states before and after each such entry. It
// must report whether the caller's answer may differ between them. If so, or if changed is nil, Read waits
// until the wait is over. If not, it returns a state that is good for that answer only.
func (g *Guard[S, R]) Read(ctx context.Context, changed func(before, after S) bool) (S, error) {
	var none S
	p, err := g.permit(ctx)
	if err != nil {
		return none, err
	}
	var heldAt *version[S]
	for {
		v := g.view.Load()
		visible, last := &v.versions[0], &v.versions[len(v.versions)-1]
		if visible.index >= p.End {
			g.counters.reads[p.path].Add(1)
			return visible.state, nil
		}
		if visible.index >= p.Released && last.index >= p.End && (heldAt == nil || heldAt.index != visible.index) {
			if state, ok := inherit(v.versions, p.End, changed); ok {
				g.counters.reads[pathInherited].Add(1)
				return state, nil
			}
			heldAt, p.path = visible, pathHeld
		}
		if err := g.await(ctx, v.changed); err != nil {
			return none, err
		}
	}
}

// inherit returns the state at the end of the limbo region, unless an entry in it affects the read (rule 4).
func inherit[S State](versions []version[S], end uint64, changed func(before, after S) bool) (S, bool) {
	state := versions[0].state
	for _, next := range versions[1:] {
		if next.index > end {
			break
		}
		if changed == nil || changed(state, next.state) {
			return state, false
		}
		state = next.state
	}
	return state, true
}

// Lead returns this member's term once it is a cleared leader, and no later leader had released
// anything when the call began. On a member that does not lead it returns [ErrNotLeader].
func (g *Guard[S, R]) Lead(ctx context.Context) (term uint64, err error) {
	for {
		g.mu.Lock()
		role := g.role
		g.mu.Unlock()
		if role.leading == 0 {
			return 0, ErrNotLeader
		}
		if role.cleared && !role.holding {
			if p, err := g.permit(ctx); err != nil || p.term == role.leading {
				return p.term, err
			}
		} else if err := g.await(ctx, role.changed); err != nil {
			return 0, err
		}
	}
}

func (g *Guard[S, R]) permit(ctx context.Context) (permit, error) {
	if g.config.Experiment.Chosen() {
		return g.experimentalPermit(ctx)
	}
	return g.provenPermit(ctx)
}

// provenPermit applies rule 3 for a read that has arrived.
func (g *Guard[S, R]) provenPermit(ctx context.Context) (permit, error) {
	if p, ok := g.leased(g.view.Load()); ok {
		return p, nil
	}
	g.mu.Lock()
	if g.nextAsk == nil {
		g.nextAsk = &ask{done: make(chan struct{})}
		g.wake.asker.Ring()
	}
	a := g.nextAsk
	g.mu.Unlock()
	if err := g.await(ctx, a.done); err != nil {
		return permit{}, err
	}
	return a.permit, a.err
}

// leased is the path that takes no lock. Reads alone renew a lease, so an idle cluster writes nothing.
func (g *Guard[S, R]) leased(v *view[S]) (permit, bool) {
	if v.reader.Term == 0 || v.reader.Term != g.raft.CurrentTerm() {
		return permit{}, false
	}
	now := g.withWall(g.readTimer())
	if !v.reader.Leased(now) {
		return permit{}, false
	}
	if v.reader.Aging(now) && !v.renewing.Load() && v.renewing.CompareAndSwap(false, true) {
		go g.renew()
	}
	return v.permit(pathLease), true
}

func (g *Guard[S, R]) renew() {
	g.mu.Lock()
	defer g.mu.Unlock()
	if len(g.writes.inFlight) == 0 {
		g.writes.wanted = g.rules.Ticket()
		g.wake.proposer.Ring()
	}
}

func (v *view[S]) permit(via path) permit {
	p := permit{Point: v.reader.Point, path: via}
	if v.reader.Cleared {
		p.term = v.reader.Term
	} else if via == pathLease {
		p.path = pathInherited
	}
	return p
}

// runAsker finds permits for the reads that have no lease to go by.
func (g *Guard[S, R]) runAsker() {
	for g.await(g.life, g.wake.asker) == nil {
		g.mu.Lock()
		a, ticket := g.nextAsk, g.rules.Ticket()
		g.nextAsk = nil
		g.mu.Unlock()
		if a != nil {
			a.permit, a.err = g.seek(ticket)
			close(a.done)
		}
	}
}

// seek goes on through elections and handoffs until some leader gives a permit.
func (g *Guard[S, R]) seek(ticket uint64) (permit, error) {
	for g.life.Err() == nil {
		g.mu.Lock()
		v, role, reign, follows := g.view.Load(), g.role, g.reign, g.follows()
		g.mu.Unlock()
		if v.reader.Term != 0 && v.reader.Confirmed(ticket) {
			return v.permit(pathQuorum), nil
		}
		if p, ok := g.leased(v); ok {
			return p, nil
		}

		switch {
		case role.leading == 0 && g.config.Peers == nil:
			return permit{}, ErrNotLeader
		case follows:
			if point, err := g.askLeader(reign); err == nil {
				return permit{Point: point, path: pathFollower}, nil
			}
			g.pause(reign.ctx)
			continue
		case role.leading != 0 && role.leading == v.reader.Term && !role.holding:
			g.beginRound(reign, ticket)
		}
		select {
		case <-v.changed:
		case <-role.changed:
		case <-g.life.Done():
		}
	}
	return permit{}, ErrClosed
}

// beginRound proves leadership with a renewal, or with heartbeats if an entry would bring no lease.
func (g *Guard[S, R]) beginRound(reign *reign, ticket uint64) {
	leases := g.policy.Lease(g.now()) > 0
	g.mu.Lock()
	defer g.mu.Unlock()
	if leases {
		g.writes.wanted = max(g.writes.wanted, ticket)
		g.wake.proposer.Ring()
		return
	}
	round := g.rules.BeginRound()
	g.mu.Unlock()
	err := g.transport.Round(reign.ctx, reign.term)
	g.mu.Lock()
	if err == nil {
		g.rules.Confirm(reign.term, round)
		g.settle()
	}
}

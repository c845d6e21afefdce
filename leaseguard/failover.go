package leaseguard

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/leaseguard/leaseguard/leaseguard/internal/shim"
)

// Suspect says that a connection from a member has broken. If that member leads, and a majority finds
// it [Peers.Gone], the most up-to-date voter campaigns at once, with no election timeout. An early
// election is safe whatever the old leader is really doing, because its lease is in the log.
func (g *Guard[S, R]) Suspect(member raft.ServerID) {
	if leader, _ := g.Leader(); leader.ID == member {
		g.wake.detector.Ring()
	}
}

// runDetector also campaigns for a leader that is silent for one election timeout,
// where Raft's own timers take up to three.
func (g *Guard[S, R]) runDetector() {
	tick := time.NewTicker(g.timeout / 10)
	defer tick.Stop()
	var campaigned uint64
	var alerted time.Time
	for {
		// A dying process may close its connections a moment before its port.
		var soon <-chan time.Time
		if since := time.Since(alerted); since < g.timeout/10 {
			soon = time.After(max(since, time.Millisecond))
		}
		select {
		case <-g.wake.detector:
			if time.Since(alerted) > g.timeout/10 {
				alerted = time.Now()
			}
		case <-soon:
		case <-tick.C:
		case <-g.life.Done():
			return
		}
		g.mu.Lock()
		reign, follows := g.reign, g.follows()
		g.mu.Unlock()
		if !follows || reign.term == campaigned {
			continue
		}
		probe := time.Since(alerted) < g.timeout
		if g.suspects(reign.ctx, reign, probe) && g.poll(reign) && g.transport.Campaign(reign.term) {
			campaigned = reign.term
		}
	}
}

func (g *Guard[S, R]) suspects(ctx context.Context, reign *reign, probe bool) bool {
	if g.raft.CurrentTerm() != reign.term {
		return false
	}
	if g.transport.Silence() > g.timeout {
		return true
	}
	ctx, cancel := context.WithTimeout(ctx, g.timeout/5)
	defer cancel()
	return probe && g.config.Peers.Gone(ctx, reign.leader)
}

func (g *Guard[S, R]) servePoll(ctx context.Context, term uint64) bool {
	g.mu.Lock()
	reign, follows := g.reign, g.follows()
	g.mu.Unlock()
	if !follows || reign.term != term || !g.suspects(ctx, reign, true) {
		return false
	}
	g.wake.detector.Ring() // This member may be the one to campaign.
	return true
}

// suspicion is a voter that finds the leader gone.
type suspicion struct {
	id   raft.ServerID
	last shim.Position
}

// poll reports whether a majority suspects the leader, and this member is the best of them.
// So one bad link deposes nobody.
func (g *Guard[S, R]) poll(reign *reign) bool {
	self := g.config.Raft.LocalID
	voters := g.voters()
	if !slices.ContainsFunc(voters, func(s raft.Server) bool { return s.ID == self }) {
		return false
	}
	ctx, cancel := context.WithTimeout(reign.ctx, g.timeout/2)
	defer cancel()
	answers, asked := make(chan *suspicion, len(voters)), 0
	for _, voter := range voters {
		if voter.ID == self || voter.ID == reign.leader.ID {
			continue
		}
		asked++
		g.tasks.Go(func() {
			reply, err := g.call(ctx, voter, appendNumbers([]byte{messagePoll}, reign.term), 3)
			if err != nil || reply[0] != 1 {
				answers <- nil
				return
			}
			answers <- &suspicion{id: voter.ID, last: shim.Position{Term: reply[1], Index: reply[2]}}
		})
	}
	var agreed []suspicion
	for range asked {
		if s := <-answers; s != nil {
			agreed = append(agreed, *s)
		}
	}
	agreed = append(agreed, suspicion{id: self, last: g.log.Last()})
	best := slices.MaxFunc(agreed, func(a, b suspicion) int {
		return cmp.Or(cmp.Compare(a.last.Term, b.last.Term), cmp.Compare(a.last.Index, b.last.Index), cmp.Compare(a.id, b.id))
	})
	return len(agreed) > len(voters)/2 && best.id == self
}

func (g *Guard[S, R]) voters() []raft.Server {
	return slices.DeleteFunc(slices.Clone(g.raft.GetConfiguration().Configuration().Servers), func(s raft.Server) bool {
		return s.Suffrage != raft.Voter
	})
}

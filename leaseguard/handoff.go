package leaseguard

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/hashicorp/raft"
)

// handoffTimeouts is how many election timeouts a handoff may hold requests for.
const handoffTimeouts = 4

// Handoff is a finished change of leader.
type Handoff struct {
	// To leads Term.
	To   raft.ServerID
	Term uint64
	// Pause is the time from holding requests to hearing from the new leader.
	Pause time.Duration
}

// Handoff ends this leader's lease and moves leadership, so that the next leader has nothing to wait
// for (rule 5). The target must be a live, caught-up voter. If it is empty, the one furthest ahead is
// chosen. Requests are held meanwhile, and go to whoever leads next. If the transfer fails, the lease resumes.
func (g *Guard[S, R]) Handoff(ctx context.Context, target raft.ServerID) (Handoff, error) {
	reign, to, err := g.beginHandoff(ctx, target)
	if err != nil {
		return Handoff{}, err
	}
	began := time.Now()
	// From here on the caller's leaving must not cut a transfer short.
	ctx, cancel := context.WithTimeout(g.life, handoffTimeouts*g.config.Raft.ElectionTimeout)
	defer cancel()
	next, err := g.transfer(ctx, reign, to)
	if err == nil && next.leader.ID != to.ID {
		err = fmt.Errorf("%s took over instead", next.leader.ID)
	}
	if err != nil {
		g.resume(reign)
		return Handoff{}, fmt.Errorf("leaseguard: handing off to %s: %w", to.ID, err)
	}
	return Handoff{To: to.ID, Term: next.term, Pause: time.Since(began)}, nil
}

// beginHandoff starts to hold requests. It gives a target up to two election timeouts to prove fit,
// as a leader that has only just been elected knows nothing of its followers.
func (g *Guard[S, R]) beginHandoff(ctx context.Context, target raft.ServerID) (*reign, raft.Server, error) {
	for deadline := time.Now().Add(2 * g.timeout); ; {
		g.mu.Lock()
		reign, role := g.reign, g.role
		to, patience, err := g.chooseTarget(target)
		if err == nil && !role.holding {
			g.role.holding = true
			g.roleChanged()
		}
		g.mu.Unlock()
		switch {
		case role.holding:
			err = g.await(ctx, role.changed)
		case err == nil:
			return reign, to, nil
		case patience && time.Now().Before(deadline) && g.pause(ctx):
			err = nil
		}
		if err != nil {
			return nil, raft.Server{}, err
		}
	}
}

// chooseTarget also reports whether waiting might help.
func (g *Guard[S, R]) chooseTarget(target raft.ServerID) (best raft.Server, patience bool, err error) {
	if g.role.leading == 0 {
		return best, false, ErrNotLeader
	}
	followers := g.transport.Followers(g.role.leading)
	for _, voter := range g.voters() {
		if voter.ID == g.config.Raft.LocalID || target != "" && voter.ID != target {
			continue
		}
		patience = true
		if p := followers[voter.ID]; p.Live && p.CaughtUp && (best.ID == "" || p.Match > followers[best.ID].Match) {
			best = voter
		}
	}
	switch {
	case best.ID != "":
		return best, false, nil
	case patience && target != "":
		err = fmt.Errorf("%w: %s is not live and caught up", ErrNoTarget, target)
	case patience:
		err = fmt.Errorf("%w: none is live and caught up", ErrNoTarget)
	case target != "":
		err = fmt.Errorf("%w: %s is not another voter", ErrNoTarget, target)
	default:
		err = fmt.Errorf("%w: there is no other", ErrNoTarget)
	}
	return best, patience, err
}

// transfer returns the next reign. It asks Raft only once the target has the whole log: a transfer that
// has to replicate first can leave Raft refusing writes for good (hashicorp/raft issue 696).
func (g *Guard[S, R]) transfer(ctx context.Context, reign *reign, to raft.Server) (*reign, error) {
	leading, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(reign.ctx, cancel)()

	err := g.awaitEndLease(leading)
	if err == nil {
		patient, stop := context.WithTimeout(leading, g.timeout)
		defer stop()
		err = g.transport.AwaitMatch(patient, reign.term, to.ID)
	}
	if err == nil {
		// Raft answers nil as soon as this member stops leading, whoever leads next, and never if it shuts down.
		answer, future := make(chan error, 1), g.raft.LeadershipTransferToServer(to.ID, to.Address)
		go func() { answer <- future.Error() }()
		select {
		case err = <-answer:
		case <-leading.Done():
			err = leading.Err()
		}
	}
	if err != nil && reign.ctx.Err() == nil {
		return nil, err
	}
	for {
		g.mu.Lock()
		next, changed := g.reign, g.role.changed
		g.mu.Unlock()
		if next.term > reign.term {
			return next, nil
		}
		if g.await(ctx, changed) != nil {
			return nil, errors.New("this member stepped down, and no other has taken over yet")
		}
	}
}

func (g *Guard[S, R]) awaitEndLease(ctx context.Context) error {
	for {
		g.mu.Lock()
		v, ended := g.view.Load(), g.role.ended
		g.mu.Unlock()
		if ended != 0 && v.reader.Confirmed(ended) {
			return nil
		}
		if err := g.await(ctx, v.changed); err != nil {
			return fmt.Errorf("waiting for the end-lease entry to commit: %w", err)
		}
	}
}

// resume takes requests again, and a new lease, if this member still leads.
func (g *Guard[S, R]) resume(reign *reign) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.reign == reign {
		g.role.holding, g.role.ended = false, 0
		g.writes.wanted = g.rules.Ticket()
		g.roleChanged()
	}
}

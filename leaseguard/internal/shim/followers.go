package shim

import (
	"context"
	"time"

	"github.com/hashicorp/raft"
)

// follower is what a leader knows of one other member in one term.
type follower struct {
	id      raft.ServerID
	address raft.ServerAddress
	header  raft.RPCHeader
	term    uint64
	wake    Bell

	// Guarded by Transport.mu.
	match                   Position
	round, commit, released uint64 // the highest that it has answered to
	answeredAt, caughtUpAt  time.Time
}

// sent is what one message carried, and the leader's state when it left.
type sent struct {
	at                      time.Time
	reaches                 Position
	round, commit, released uint64
	leaderCommit            uint64
}

// Progress is how far a follower has come.
type Progress struct {
	Match uint64
	// Live: it answered within the election timeout.
	Live bool
	// CaughtUp: it holds all that was committed an election timeout ago.
	CaughtUp bool
}

// follower finds or begins the record of a member that Raft is sending to.
func (t *Transport) follower(id raft.ServerID, address raft.ServerAddress, header raft.RPCHeader, term uint64) *follower {
	<-t.started
	t.mu.Lock()
	defer t.mu.Unlock()
	if term > t.term {
		t.term, t.followers = term, map[raft.ServerID]*follower{}
	}
	if f := t.followers[id]; f != nil && f.term == term && f.address == address {
		return f
	}
	f := &follower{id: id, address: address, header: header, term: term, wake: NewBell()}
	select {
	case <-t.closed:
	default:
		if term == t.term {
			t.followers[id] = f
			t.tasks.Go(func() { t.inform(f) })
		}
	}
	return f
}

// answered records a reply from a member that has seen no later term.
func (t *Transport) answered(f *follower, note sent, success bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	f.answeredAt = time.Now()
	f.round = max(f.round, note.round)
	f.released = max(f.released, note.released)
	if success {
		f.commit = max(f.commit, note.commit)
		if note.reaches.Index > f.match.Index {
			f.match = note.reaches
			f.wake.Ring()
		}
		if f.match.Index > 0 && f.match.Index >= note.leaderCommit && note.at.After(f.caughtUpAt) {
			f.caughtUpAt = note.at
		}
	}
	if t.progress != nil {
		close(t.progress)
		t.progress = nil
	}
}

// inform sends a follower an append as soon as there is news for it: a commit, a release or a round.
// Raft would send one only at its next timeout, which is what repeats a lost one.
func (t *Transport) inform(f *follower) {
	check := time.NewTicker(t.timeout)
	defer check.Stop()
	for {
		select {
		case <-f.wake:
			if request := t.news(f); request != nil && t.leads(f.term) {
				_ = t.send(f, request, &raft.AppendEntriesResponse{})
			}
		case <-check.C:
			if !t.follows(f) {
				t.forget(f)
				return
			}
		case <-t.closed:
			return
		}
	}
}

func (t *Transport) news(f *follower) *raft.AppendEntriesRequest {
	released, commit := t.hooks.Released(), t.raft.CommitIndex()
	t.mu.Lock()
	defer t.mu.Unlock()
	// Going by what is applied, not committed, lets one message carry a commit and its release.
	if f.round >= t.round && f.commit >= min(t.applied, f.match.Index) && f.released >= min(released, f.match.Index) {
		return nil
	}
	return &raft.AppendEntriesRequest{
		RPCHeader: f.header, Term: f.term, PrevLogEntry: f.match.Index, PrevLogTerm: f.match.Term, LeaderCommitIndex: commit,
	}
}

func (t *Transport) forget(f *follower) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.followers[f.id] == f {
		delete(t.followers, f.id)
	}
}

// Announce tells followers that the leader's applied or released index has moved.
func (t *Transport) Announce(applied uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.applied = max(t.applied, applied)
	for _, f := range t.followers {
		f.wake.Ring()
	}
}

// Round returns nil once a majority of voters has answered, in term, a message sent after the call
// began. Raft's VerifyLeader would count non-voters, and answers to earlier messages.
func (t *Transport) Round(ctx context.Context, term uint64) error {
	t.mu.Lock()
	t.round++
	round := t.round
	t.mu.Unlock()
	t.Announce(0)
	return t.await(ctx, term, func() bool {
		voters, answers := 0, 0
		for _, server := range t.servers() {
			if server.Suffrage != raft.Voter {
				continue
			}
			voters++
			if f := t.followers[server.ID]; server.ID == t.self || f != nil && f.term == term && f.round >= round {
				answers++
			}
		}
		return answers > voters/2
	})
}

// AwaitMatch returns nil once a follower holds the leader's whole log.
func (t *Transport) AwaitMatch(ctx context.Context, term uint64, id raft.ServerID) error {
	return t.await(ctx, term, func() bool {
		f := t.followers[id]
		return f != nil && f.term == term && f.match.Index >= t.raft.LastIndex()
	})
}

// await calls done, with the lock held, after each answer from a follower.
func (t *Transport) await(ctx context.Context, term uint64, done func() bool) error {
	for {
		t.mu.Lock()
		finished := done()
		if t.progress == nil {
			t.progress = make(chan struct{})
		}
		progress := t.progress
		t.mu.Unlock()
		switch {
		case !t.leads(term):
			return raft.ErrNotLeader
		case finished:
			return nil
		}
		select {
		case <-progress:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// Followers reports on the members that this one has sent to as the leader of term.
func (t *Transport) Followers(term uint64) map[raft.ServerID]Progress {
	t.mu.Lock()
	defer t.mu.Unlock()
	all := map[raft.ServerID]Progress{}
	for id, f := range t.followers {
		if f.term == term {
			all[id] = Progress{Match: f.match.Index, Live: time.Since(f.answeredAt) < t.timeout, CaughtUp: time.Since(f.caughtUpAt) < t.timeout}
		}
	}
	return all
}

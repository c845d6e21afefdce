package leaseguard

import (
	"cmp"
	"slices"

	"github.com/leaseguard/leaseguard/internal/rules"
)

// write is a command proposed on this member, on its way from Propose to its release.
type write[R any] struct {
	command
	term      uint64 // the term that it was sent for; 0 while queued
	index     uint64 // where it was applied
	abandoned bool   // its caller has gone
	result    R
	err       error
	done      chan struct{}
}

// writes is the bookkeeping of commands. A command is sent for one term and counts in no other.
// The leader of that term either appends it once or stops leading. So a command that is not applied
// before the first entry of a later term never will be, and is queued again.
type writes[R any] struct {
	number       uint64
	count, bytes int // of those whose callers wait
	queued       []*write[R]
	sent         map[uint64]*write[R]
	unreleased   []*write[R]

	// The rest concerns the term that this member leads.
	taken      []command // from followers
	takenBytes int
	batches    map[uint64]uint64 // the last batch taken from each origin
	inFlight   []rules.Proposal
	proposed   uint64 // the round of the last entry
	wanted     uint64 // an entry of at least this round is needed, if only a renewal
}

func (w *writes[R]) beginTerm(round uint64) {
	w.batches, w.inFlight, w.wanted = map[uint64]uint64{}, nil, round
}

func (w *writes[R]) add(origin uint64, data []byte) (*write[R], error) {
	if w.count >= maxPendingCommands || w.bytes+len(data) > maxPendingBytes {
		return nil, ErrOverloaded
	}
	if len(w.queued) >= 2*maxPendingCommands {
		w.queued = slices.DeleteFunc(w.queued, func(q *write[R]) bool { return q.abandoned })
	}
	w.number++
	w.count++
	w.bytes += len(data)
	added := &write[R]{command: command{origin: origin, number: w.number, data: data}, done: make(chan struct{})}
	w.queued = append(w.queued, added)
	return added, nil
}

// abandon gives up a write. If it has not been sent, it never is.
func (w *writes[R]) abandon(q *write[R]) {
	if !q.abandoned {
		w.count--
		w.bytes -= len(q.data)
		q.abandoned, q.data = true, nil
		delete(w.sent, q.number)
	}
}

func (w *writes[R]) finish(q *write[R], err error) {
	w.abandon(q)
	q.err = err
	close(q.done)
}

// send takes queued commands for term until they fill room.
func (w *writes[R]) send(term uint64, room int) []command {
	var commands []command
	n := 0
	for ; n < len(w.queued) && room > 0; n++ {
		if q := w.queued[n]; !q.abandoned {
			q.term, w.sent[q.number] = term, q
			commands = append(commands, q.command)
			room -= q.size()
		}
	}
	w.queued = slices.Delete(w.queued, 0, n)
	return commands
}

// unsend queues again commands that the leader of term is known not to have taken.
func (w *writes[R]) unsend(term uint64, commands []command) {
	var again []*write[R]
	for _, c := range commands {
		if q := w.sent[c.number]; q != nil && q.term == term {
			again = append(again, q)
		}
	}
	w.requeue(again)
}

// retryBefore queues again the commands sent for earlier terms, and reports whether there were any.
func (w *writes[R]) retryBefore(term uint64) bool {
	var again []*write[R]
	for _, q := range w.sent {
		if q.term < term {
			again = append(again, q)
		}
	}
	slices.SortFunc(again, func(a, b *write[R]) int { return cmp.Compare(a.number, b.number) })
	w.requeue(again)
	return len(again) > 0
}

func (w *writes[R]) requeue(again []*write[R]) {
	for _, q := range again {
		q.term = 0
		delete(w.sent, q.number)
	}
	w.queued = slices.Insert(w.queued, 0, again...)
}

// take accepts a follower's batch, unless it has been taken before. It reports false if there is no room.
func (w *writes[R]) take(origin, batch uint64, commands []command) bool {
	if batch <= w.batches[origin] {
		return true
	}
	if w.takenBytes > maxPendingBytes {
		return false
	}
	w.batches[origin] = batch
	for _, c := range commands {
		w.takenBytes += c.size()
	}
	w.taken = append(w.taken, commands...)
	return true
}

// nextBatch takes the commands of the leader's next entry, sharing its room with the followers'.
func (w *writes[R]) nextBatch(term uint64) []command {
	commands := w.send(term, batchBytes/2)
	n := 0
	for room := batchBytes / 2; n < len(w.taken) && room > 0; n++ {
		room -= w.taken[n].size()
		w.takenBytes -= w.taken[n].size()
	}
	commands = append(commands, w.taken[:n]...)
	w.taken = slices.Delete(w.taken, 0, n)
	return commands
}

// land finds the proposal of an applied entry. Any before it were lost.
func (w *writes[R]) land(round uint64) (proposal rules.Proposal) {
	for len(w.inFlight) > 0 && w.inFlight[0].Round <= round {
		if w.inFlight[0].Round == round {
			proposal = w.inFlight[0]
		}
		w.inFlight = w.inFlight[1:]
	}
	return proposal
}

func (w *writes[R]) applied(index uint64, outcomes []outcome[R]) {
	for _, o := range outcomes {
		if q := w.sent[o.number]; q != nil {
			delete(w.sent, o.number)
			q.index, q.result = index, o.result
			w.unreleased = append(w.unreleased, q)
		}
	}
}

func (w *writes[R]) acknowledge(visible uint64) {
	n := 0
	for ; n < len(w.unreleased) && w.unreleased[n].index <= visible; n++ {
		w.finish(w.unreleased[n], nil)
	}
	w.unreleased = slices.Delete(w.unreleased, 0, n)
}

func (w *writes[R]) failSent(err error) {
	for _, q := range w.sent {
		w.finish(q, err)
	}
}

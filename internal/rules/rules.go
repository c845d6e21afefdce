// Package rules is the lease protocol, with no clock, no I/O and no locks. The numbers in its
// comments are those of the rules in docs/protocol.md.
//
// Raft commits and applies entries as usual. These rules decide when an applied entry is released,
// which is when its writes may be acknowledged or seen, and when a leader may read alone.
package rules

import (
	"slices"
	"time"
)

// Member is one member's knowledge of leases. It lasts for one run of the process.
type Member struct {
	policy   Policy
	term     uint64 // the highest term heard of
	applied  uint64
	released uint64 // the highest index known to be released; may be ahead of applied
	leases   []termLease
	round    uint64 // the last round begun
	ended    uint64 // the round of the last end-lease proposed
	lead     leadership
}

// termLease is the latest deadline of one term's unwaived entries.
type termLease struct {
	term   uint64
	before uint64        // the last entry of any earlier term
	span   time.Duration // the longest duration; 0 if nothing is left to wait for
	timer  time.Duration // surely over, by the timer proof
	wall   int64         // over, by the interval proof; 0 without stamps
	limit  time.Duration // the timer at which the interval proof is no longer waited for
}

// leadership is the last term in which this member applied an entry of its own.
type leadership struct {
	term      uint64
	limboEnd  uint64 // the last entry of any earlier term
	last      uint64 // the last applied entry of this term
	cleared   bool
	confirmed uint64 // the last round that a quorum answered in this term
	lease     lease
}

// lease is a reader's view of its newest entry. The zero lease is none.
type lease struct {
	held         bool
	renew, timer time.Duration
	wall         int64 // 0 without a stamp
}

// New returns the state of a member that has applied nothing.
func New(policy Policy) *Member { return &Member{policy: policy} }

// Propose makes the header of this member's next entry. Entries must reach Raft in the order
// of these calls, and now's timer must have been read before its wall clock.
func (m *Member) Propose(kind Kind, term uint64, now Now) (Header, Proposal) {
	header := Header{Kind: kind, For: term, Duration: m.policy.Lease(now), Stamp: now.Wall, Released: m.released}
	proposal := Proposal{Round: m.BeginRound(), Began: now.Timer}
	if kind == EndLease { // Rule 5: lease reads stop before the entry exists.
		header.Duration = 0
		m.ended = proposal.Round
		m.lead.lease = lease{}
	}
	return header, proposal
}

// Apply takes the next committed entry. Call Clear after it.
func (m *Member) Apply(e Entry) {
	m.LearnTerm(e.Term)
	if len(m.leases) == 0 || m.leases[len(m.leases)-1].term != e.Term {
		m.leases = append(m.leases, termLease{term: e.Term, before: m.applied})
	}
	current := &m.leases[len(m.leases)-1]
	m.applied = e.Index

	switch {
	case e.Kind == EndLease && e.For == e.Term: // Rule 5: its own term only, and only the term it names.
		*current = termLease{term: current.term, before: current.before}
	case e.Duration > 0: // Rule 1: the entry's duration, never this member's setting.
		var wall int64
		if e.Stamp.Known() {
			wall = after(e.Stamp.Latest, e.Duration)
		}
		current.extend(m.policy, e.Stored, e.Duration, wall)
	}

	if e.Own.Round != 0 {
		m.applyOwn(e, current.before)
	}
	if e.Term == m.lead.term {
		m.lead.last = e.Index
	}
	m.LearnReleased(e.Released)
}

// applyOwn notes that this member led e.Term, since Raft appends proposals on a leader only.
func (m *Member) applyOwn(e Entry, limboEnd uint64) {
	if e.Term != m.lead.term {
		m.lead = leadership{term: e.Term, limboEnd: limboEnd}
	}
	m.Confirm(e.Term, e.Own.Round)
	if e.Duration == 0 || e.Own.Round <= m.ended { // Rule 3: later than any end-lease proposed.
		return
	}
	span := m.policy.atMost(e.Duration)
	m.lead.lease = lease{held: true, renew: e.Own.Began + span/2, timer: e.Own.Began + span}
	if e.Stamp.Known() {
		m.lead.lease.wall = after(e.Stamp.Earliest, e.Duration)
	}
}

func (l *termLease) extend(policy Policy, stored, duration time.Duration, wall int64) {
	over := stored + policy.atLeast(duration)
	l.span = max(l.span, duration)
	l.timer = max(l.timer, over)
	if wall != 0 {
		l.wall = max(l.wall, wall)
		l.limit = max(l.limit, over+duration)
	}
}

// left is how long to wait before asking again, or 0 if the lease is surely over.
func (l *termLease) left(now Now) time.Duration {
	switch {
	case l.span == 0:
		return 0
	case now.Timer <= l.timer:
		return l.timer - now.Timer + 1
	case l.wall == 0 || !now.Wall.Known() || l.wall < now.Wall.Earliest || now.Timer > l.limit:
		return 0
	default:
		return min(time.Duration(l.wall-max(now.Wall.Earliest, 0)), l.limit-now.Timer) + 1
	}
}

// Waiting reports whether this member has led a term and is not cleared in it. Only then does Clear need the time.
func (m *Member) Waiting() bool { return m.lead.term != 0 && !m.lead.cleared }

// Clear releases this member's applied entries if every earlier term's lease is surely over
// (rules 1 and 2). It returns how long to wait before calling again, or 0 if there is no need.
func (m *Member) Clear(now Now) (wait time.Duration) {
	if m.Waiting() {
		for i := range m.leases {
			if m.leases[i].term < m.lead.term {
				wait = max(wait, m.leases[i].left(now))
			}
		}
		m.lead.cleared = wait == 0
	}
	if m.lead.cleared {
		m.LearnReleased(m.lead.last) // Entries up to its own term, and none later.
	}
	return wait
}

// LearnReleased takes another member's word that index is released (rule 6).
func (m *Member) LearnReleased(index uint64) {
	m.released = max(m.released, index)
	for len(m.leases) > 1 && m.released > m.leases[1].before { // Rule 1: forget the terms before.
		m.leases = m.leases[1:]
	}
}

// LearnTerm notes that a term has begun. A later term than its own ends a leader's reads.
func (m *Member) LearnTerm(term uint64) { m.term = max(m.term, term) }

// BeginRound numbers a round of heartbeats that is about to be sent.
func (m *Member) BeginRound() uint64 {
	m.round++
	return m.round
}

// Confirm notes that a quorum answered a round in term.
func (m *Member) Confirm(term, round uint64) {
	if term == m.lead.term {
		m.lead.confirmed = max(m.lead.confirmed, round)
	}
}

// Ticket is the first round that will begin after a read that has just arrived.
func (m *Member) Ticket() uint64 { return m.round + 1 }

// Applied is the index of the last applied entry.
func (m *Member) Applied() uint64 { return m.applied }

// Released is the highest index known to be released, applied here or not.
func (m *Member) Released() uint64 { return m.released }

// Visible is the index of the state that everyone but a linearizable read sees (rule 6).
func (m *Member) Visible() uint64 { return min(m.released, m.applied) }

// Reader is all that a read needs. It is a copy, so it can be used without a lock.
// Take it after the read has arrived, and read the clocks after that.
type Reader struct {
	// Term is the term that this member may read in, or 0 if it may not.
	Term    uint64
	Cleared bool
	Point   Point

	requireBound bool
	confirmed    uint64
	lease        lease
}

// Point says which state answers a read (rule 4). Entries after Released, up to End, are the limbo
// region. The state at End answers a read that none of them affects. Any other waits until End is released.
type Point struct {
	Released, End uint64
}

// Reader returns what this member may read now.
func (m *Member) Reader() Reader {
	if m.lead.term == 0 || m.lead.term != m.term {
		return Reader{}
	}
	return Reader{
		Term:         m.lead.term,
		Cleared:      m.lead.cleared,
		Point:        Point{Released: m.Visible(), End: max(m.Visible(), m.lead.limboEnd)},
		requireBound: m.policy.RequireBound,
		confirmed:    m.lead.confirmed,
		lease:        m.lead.lease,
	}
}

// Leased reports whether an entry of the leader's own term is surely younger than its duration (rule 3).
func (r *Reader) Leased(now Now) bool {
	if !r.lease.held || now.Timer >= r.lease.timer {
		return false
	}
	if r.lease.wall == 0 || !now.Wall.Known() {
		return !r.requireBound
	}
	return now.Wall.Latest < r.lease.wall
}

// Confirmed reports whether a quorum answered a round that began after the read with this ticket arrived (rule 3).
func (r *Reader) Confirmed(ticket uint64) bool { return r.confirmed >= ticket }

// Aging reports whether a lease that is being read from should be renewed.
func (r *Reader) Aging(now Now) bool { return now.Timer >= r.lease.renew }

// Saved is the lease state that a snapshot carries (rule 7). It holds no timer readings,
// which mean nothing to another process.
type Saved struct {
	Applied, Released uint64
	Terms             []SavedTerm
}

// SavedTerm is one term's lease in a snapshot.
type SavedTerm struct {
	Term, Before uint64
	Span         time.Duration
	Wall         int64
}

// Save returns the lease state as of the last applied entry.
func (m *Member) Save() Saved {
	saved := Saved{Applied: m.applied, Released: m.Visible()}
	for _, l := range m.leases {
		saved.Terms = append(saved.Terms, SavedTerm{Term: l.term, Before: l.before, Span: l.span, Wall: l.wall})
	}
	return saved
}

// Restore takes a snapshot in place of the entries up to it. Its leases are timed from now.
func (m *Member) Restore(saved Saved, now Now) {
	m.applied, m.leases, m.lead = saved.Applied, nil, leadership{}
	for _, t := range saved.Terms {
		l := termLease{term: t.Term, before: t.Before}
		l.extend(m.policy, now.Timer, t.Span, t.Wall)
		m.leases = append(m.leases, l)
		m.LearnTerm(t.Term)
	}
	m.LearnReleased(saved.Released)
}

// Clone returns an independent copy.
func (m *Member) Clone() *Member {
	clone := *m
	clone.leases = slices.Clone(m.leases)
	return &clone
}

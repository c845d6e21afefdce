package flease

import "time"

// register is one member's part of the paper's Algorithm 1.
type register struct {
	// promised is the highest ballot that has read or written.
	promised, written Ballot
	lease             Lease
	// keepUntil is when every lease proposed under a ballot up to promised is surely over.
	keepUntil time.Time
}

func (r *register) handle(m Message) Reply {
	if order := m.Ballot.compare(r.promised); order < 0 || order == 0 && !m.Write {
		return Reply{Verdict: Outbid, Ballot: r.promised}
	}
	r.promised = m.Ballot
	if m.Write {
		r.written, r.lease = m.Ballot, m.Lease
		return Reply{Verdict: Accepted}
	}
	return Reply{Verdict: Accepted, Ballot: r.written, Lease: r.lease}
}

package rules

import (
	"encoding/binary"
	"time"
)

// AppendCanonical appends a form of m in which timer deadlines count from now and all past ones
// are alike. Members with equal forms behave alike from now on, which lets a search over their
// states end although time does not.
func (m *Member) AppendCanonical(b []byte, now time.Duration) []byte {
	put := func(values ...uint64) {
		for _, v := range values {
			b = binary.AppendUvarint(b, v)
		}
	}
	until := func(deadline time.Duration) uint64 { return uint64(max(deadline-now+1, 0)) }
	bit := func(set bool) uint64 {
		if set {
			return 1
		}
		return 0
	}
	lead, own := &m.lead, &m.lead.lease
	put(uint64(m.policy.Duration), uint64(m.policy.margin(time.Hour)), bit(m.policy.RequireBound))
	put(m.term, m.applied, m.released, m.round, m.ended)
	put(lead.term, lead.limboEnd, lead.last, bit(lead.cleared), lead.confirmed)
	put(bit(own.held), until(own.renew), until(own.timer), uint64(own.wall), uint64(len(m.leases)))
	for _, l := range m.leases {
		put(l.term, l.before, uint64(l.span), until(l.timer), uint64(l.wall), until(l.limit))
	}
	return b
}

package explore

import "github.com/leaseguard/leaseguard/internal/rules"

// wiring is what goes into and comes out of rules.Member. A mistake replaces one part of it.
type wiring struct {
	propose  func(*rules.Member, rules.Kind, uint64, rules.Now) (rules.Header, rules.Proposal)
	apply    func(*state, *member, rules.Entry)
	leased   func(*state, *member) (rules.Point, bool)
	inherit  func(released, end uint64) uint64 // which state answers a read that limbo does not affect
	received func(rules.Point) rules.Point
	visible  func(*rules.Member) uint64
	ticket   func(*rules.Member) uint64
	save     func(*rules.Member) rules.Saved

	usesElections bool
}

func faithful() wiring {
	return wiring{
		propose:  (*rules.Member).Propose,
		apply:    func(_ *state, m *member, e rules.Entry) { m.rules.Apply(e) },
		leased:   leased,
		inherit:  func(_, end uint64) uint64 { return end },
		received: func(p rules.Point) rules.Point { return p },
		visible:  (*rules.Member).Visible,
		ticket:   (*rules.Member).Ticket,
		save:     (*rules.Member).Save,
	}
}

func leased(s *state, m *member) (rules.Point, bool) {
	reader := m.rules.Reader()
	return reader.Point, reader.Leased(s.clock(m))
}

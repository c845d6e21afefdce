package flease

import (
	"cmp"
	"time"
)

// Ballot orders the attempts on a register.
//
// The paper takes ballots from the clock, so that they rise across restarts, and treats times
// within the skew as equal, so that the fastest clock does not always win. To keep the order
// total, time is cut into slots as wide as the largest skew. Within a slot, chance decides.
type Ballot struct {
	// Slot is never ahead of the true time.
	Slot int64
	// Round counts the attempts on one register within the slot.
	Round uint64
	// Lot is random.
	Lot      uint64
	Proposer string
}

func (b Ballot) compare(other Ballot) int {
	return cmp.Or(
		cmp.Compare(b.Slot, other.Slot), cmp.Compare(b.Round, other.Round),
		cmp.Compare(b.Lot, other.Lot), cmp.Compare(b.Proposer, other.Proposer),
	)
}

func (l Limits) slot(t time.Time) int64 { return t.UnixNano() / int64(l.MaxWidth) }

// Message is a read or a write of a register, from one member to another.
type Message struct {
	// Membership is a digest of the sender's voters.
	Membership uint64
	Name       string
	Ballot     Ballot
	// Write says that Lease is to be stored.
	Write bool
	Lease Lease
	// Sent is the earliest that the time could be when the message was made.
	Sent time.Time
}

// Verdict is what a member makes of a Message.
type Verdict uint8

// The verdicts. Their numbers are fixed, so a transport may send them.
const (
	// Unreachable is the transport's verdict on a message that got no reply.
	Unreachable Verdict = iota
	Accepted
	Outbid
	Waiting
	OtherMembership
	NoClock
	ClocksDisagree
	Full
)

// String completes a sentence that begins with the member's name.
func (v Verdict) String() string {
	switch v {
	case Accepted:
		return "agrees"
	case Outbid:
		return "has seen a later ballot"
	case Waiting:
		return "is waiting out old leases after a start or a membership change"
	case OtherMembership:
		return "has another membership"
	case NoClock:
		return "has no clock bound"
	case ClocksDisagree:
		return "has a clock that differs from this member's by more than the skew"
	case Full:
		return "has no room for another name"
	default:
		return "does not answer"
	}
}

// Reply answers a Message.
type Reply struct {
	Verdict Verdict
	// Ballot is the one to beat if Outbid. For an accepted read, it is the one that wrote Lease.
	Ballot Ballot
	Lease  Lease
	// Sent is the earliest that the time could be when the reply was made.
	Sent time.Time
}

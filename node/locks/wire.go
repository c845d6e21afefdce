package locks

import (
	"math"
	"time"

	"github.com/leaseguard/leaseguard/leaseguard/flease"
	"github.com/leaseguard/leaseguard/node/locks/internal/peerpb"
)

func encodeMessage(m flease.Message) *peerpb.Message {
	out := &peerpb.Message{Membership: m.Membership, Name: m.Name, Ballot: encodeBallot(m.Ballot), Sent: encodeTime(m.Sent)}
	if m.Write {
		out.Value = encodeLease(m.Lease)
	}
	return out
}

func decodeMessage(m *peerpb.Message) flease.Message {
	return flease.Message{
		Membership: m.GetMembership(), Name: m.GetName(), Ballot: decodeBallot(m.GetBallot()),
		Write: m.GetValue() != nil, Lease: decodeLease(m.GetValue()), Sent: decodeTime(m.GetSent()),
	}
}

func encodeReply(r flease.Reply) *peerpb.Reply {
	out := &peerpb.Reply{Verdict: uint32(r.Verdict), Sent: encodeTime(r.Sent)}
	if r.Ballot != (flease.Ballot{}) {
		out.Ballot, out.Value = encodeBallot(r.Ballot), encodeLease(r.Lease)
	}
	return out
}

func decodeReply(r *peerpb.Reply) flease.Reply {
	return flease.Reply{
		Verdict: flease.Verdict(min(r.GetVerdict(), math.MaxUint8)),
		Ballot:  decodeBallot(r.GetBallot()), Lease: decodeLease(r.GetValue()), Sent: decodeTime(r.GetSent()),
	}
}

func encodeBallot(b flease.Ballot) *peerpb.Ballot {
	return &peerpb.Ballot{Slot: b.Slot, Round: b.Round, Lot: b.Lot, Proposer: b.Proposer}
}

func decodeBallot(b *peerpb.Ballot) flease.Ballot {
	return flease.Ballot{Slot: b.GetSlot(), Round: b.GetRound(), Lot: b.GetLot(), Proposer: b.GetProposer()}
}

func encodeLease(l flease.Lease) *peerpb.Value {
	return &peerpb.Value{Holder: l.Holder, Token: l.Token, Expires: encodeTime(l.Expires)}
}

func decodeLease(v *peerpb.Value) flease.Lease {
	return flease.Lease{Holder: v.GetHolder(), Token: v.GetToken(), Expires: decodeTime(v.GetExpires())}
}

func encodeTime(t time.Time) int64 {
	if t.IsZero() {
		return 0
	}
	return t.UnixNano()
}

func decodeTime(ns int64) time.Time {
	if ns == 0 {
		return time.Time{}
	}
	return time.Unix(0, ns)
}

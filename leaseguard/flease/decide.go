package flease

import (
	"time"

	"github.com/leaseguard/leaseguard/leaseguard/clock"
)

// A lease is running, then in its safety period, then over. During the safety period this member
// cannot tell whether it has expired, so nobody may take it and its holder may not renew it.

func (l Lease) running(now clock.Interval) bool { return now.Latest.Before(l.Expires) }

func (l Lease) over(now clock.Interval) bool { return now.Earliest.After(l.Expires) }

// decide is the step between the read and the write of the paper's Algorithm 4. It returns what to
// write. The clock showed began before the read, and now after it.
//
// A lease counts from began, so that a member that pauses after its read cannot write a lease
// that outlasts the memory of those that answered.
func decide(r Request, found Lease, began, now clock.Interval) (next Lease, granted bool) {
	expires := began.Latest.Add(r.TTL)
	own := found.Holder == r.Holder && (r.Operation == Acquire || found.Token == r.Token)
	switch {
	case r.Operation == Acquire && found.over(now):
		// A forgotten token was taken from a clock long ago, so the clock now is above it.
		token := max(found.Token+1, uint64(now.Latest.UnixMicro()))
		return Lease{Holder: r.Holder, Token: token, Expires: expires}, true
	case r.grants() && own && found.running(now):
		found.Expires = later(found.Expires, expires)
		return found, true
	case r.Operation == Release && own:
		return Lease{Token: found.Token}, false
	}
	return found, false
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

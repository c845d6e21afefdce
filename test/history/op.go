// Package history records what etcd clients asked and were told, and checks that it is linearizable.
//
// Keys come in groups, and no request spans two groups, so each group is checked alone. Every value
// is written once, and every write asks for the value that it replaces. Thus a write whose outcome
// its client never learned is either seen by a later request or has no effect that matters.
//
// It is not a stable API: it serves this module's tests.
package history

import (
	"fmt"
	"time"
)

// KeysPerGroup is the number of keys that a Range reads.
const KeysPerGroup = 4

// Kind is a kind of request.
type Kind string

// The kinds of request. Swap is a Txn that puts a value if the key holds the expected one.
const (
	Get    Kind = "get"
	Range  Kind = "range"
	Put    Kind = "put"
	Delete Kind = "delete"
	Swap   Kind = "swap"
)

// Writes reports whether a request of this kind may change a key.
func (k Kind) Writes() bool { return k != Get && k != Range }

// Request is what a client asks.
type Request struct {
	Kind  Kind
	Group int
	// Key is the key's number in its group. A Range ignores it.
	Key int
	// Expect is the value that a Swap needs to find: one that a reply has shown, or "" for no key.
	Expect string `json:",omitempty"`
}

// Entry is a key's value and modification revision. The zero Entry is a key that does not exist.
type Entry struct {
	Value    string `json:",omitempty"`
	Revision int64  `json:",omitempty"`
}

// Op is a request and its outcome.
type Op struct {
	Request
	Client int
	// Value is what a Put or a Swap writes.
	Value string `json:",omitempty"`
	// Call and Return are counted from the start of the recording.
	Call, Return time.Duration

	// Error is set if the request failed. A write that failed may take effect at any later time.
	Error string `json:",omitempty"`
	// Seen holds what the reply showed, by key number: for a write, the entry just before it.
	Seen [KeysPerGroup]Entry
	// Revision is that of the reply's header.
	Revision int64
	// Swapped reports that a Swap found what it expected.
	Swapped bool `json:",omitempty"`
}

func (e Entry) String() string {
	if e == (Entry{}) {
		return "none"
	}
	return fmt.Sprintf("%s@%d", e.Value, e.Revision)
}

func (o Op) String() string {
	request := fmt.Sprintf("%s %d/%d", o.Kind, o.Group, o.Key)
	saw := o.Seen[o.Key].String()
	switch o.Kind {
	case Range:
		request, saw = fmt.Sprintf("range %d", o.Group), fmt.Sprint(o.Seen)
	case Put:
		request += " " + o.Value
	case Swap:
		request += fmt.Sprintf(" %q for %s", o.Expect, o.Value)
	case Get, Delete:
	}
	if o.Error != "" {
		return request + " failed: " + o.Error
	}
	return fmt.Sprintf("%s saw %s, revision %d", request, saw, o.Revision)
}

// Summary counts a history's requests.
type Summary struct {
	// Reads and Writes count those that were answered.
	Reads, Writes int
	Failed        []Op
	// Slowest is the longest that an answered request took.
	Slowest time.Duration
}

// Summarize counts ops.
func Summarize(ops []Op) Summary {
	var s Summary
	for _, op := range ops {
		switch {
		case op.Error != "":
			s.Failed = append(s.Failed, op)
			continue
		case op.Kind.Writes():
			s.Writes++
		default:
			s.Reads++
		}
		s.Slowest = max(s.Slowest, op.Return-op.Call)
	}
	return s
}

// Sent is the number of requests, answered or not.
func (s Summary) Sent() int { return s.Reads + s.Writes + len(s.Failed) }

func (s Summary) String() string {
	return fmt.Sprintf("%d reads and %d writes answered, the slowest in %v; %d failed",
		s.Reads, s.Writes, s.Slowest.Round(time.Millisecond), len(s.Failed))
}

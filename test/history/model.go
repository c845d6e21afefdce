package history

import (
	"fmt"
	"math"
	"time"

	"github.com/anishathalye/porcupine"
)

// state is one group of keys.
type state struct {
	entries [KeysPerGroup]Entry
	// revision is the highest that a write to this group is known to have had.
	revision int64
}

var model = porcupine.Model{
	Init:              func() any { return state{} },
	Step:              func(s, op, _ any) (bool, any) { return step(s.(state), op.(*Op)) },
	DescribeOperation: func(op, _ any) string { return op.(*Op).String() },
	DescribeState:     func(s any) string { return fmt.Sprint(s.(state).entries) },
}

// step reports whether op may take effect in s, and returns the state after it.
//
// A read's header revision need only cover the entries that it returns: a deposed leader whose
// lease still runs may answer with a lower one than its successor.
func step(s state, op *Op) (bool, state) {
	before := s.entries[op.Key]
	answered := op.Error == ""
	switch {
	case op.Kind == Range:
		return op.Seen == s.entries && covers(op), s
	case answered && (op.Seen[op.Key] != before || !covers(op)):
		return false, s
	case op.Kind == Get:
		return true, s
	case op.Kind == Swap && op.Swapped != (before.Value == op.Expect):
		return false, s
	case op.Kind == Swap && !op.Swapped, op.Kind == Delete && before == Entry{}:
		return true, s
	case op.Kind == Delete && !answered:
		s.entries[op.Key] = Entry{}
		return true, s
	case op.Revision <= s.revision:
		return false, s
	}
	s.revision = op.Revision
	s.entries[op.Key] = Entry{}
	if op.Kind != Delete {
		s.entries[op.Key] = Entry{Value: op.Value, Revision: op.Revision}
	}
	return true, s
}

func covers(op *Op) bool {
	for _, entry := range op.Seen {
		if entry.Revision > op.Revision {
			return false
		}
	}
	return true
}

// settle decides what it can about the requests that failed, since each open one doubles the search.
// A failed read is dropped, and so is a write whose value nobody saw. One whose value was seen took
// effect, by the time of the first reply that showed it. A failed delete stays open for ever.
func settle(ops []Op) []Op {
	type sighting struct {
		revision int64
		at       time.Duration
	}
	first := map[string]sighting{}
	for _, op := range ops {
		for _, entry := range op.Seen {
			if earlier, ok := first[entry.Value]; entry.Value != "" && (!ok || op.Return < earlier.at) {
				first[entry.Value] = sighting{entry.Revision, op.Return}
			}
		}
	}
	settled := make([]Op, 0, len(ops))
	for _, op := range ops {
		seen, wasSeen := first[op.Value]
		switch {
		case op.Error == "":
		case op.Kind == Delete:
			op.Return = math.MaxInt64
		case wasSeen:
			op.Revision, op.Return, op.Swapped = seen.revision, max(seen.at, op.Call), op.Kind == Swap
		default:
			continue
		}
		settled = append(settled, op)
	}
	return settled
}

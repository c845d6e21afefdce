// Package lists checks that a history of appends to lists, and reads of them, is linearizable.
//
// Every appended value is unique and the lists' final contents are known, so the order of the
// operations on a key is fixed and no search is needed: the check is that real time agrees with it.
package lists

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
)

// The ways in which a history can be wrong.
var (
	ErrOrder     = errors.New("not linearizable")
	ErrLost      = errors.New("an acknowledged append is lost")
	ErrDuplicate = errors.New("an append took effect twice")
	ErrPhantom   = errors.New("a value that must not be there")
	ErrDiverged  = errors.New("a read is no prefix of the final list")
)

// Kind is what a client did, and how it ended.
type Kind uint8

// The kinds of operation.
const (
	Read Kind = iota
	// Glimpse is a read that may be stale, but that no later Read may fall behind.
	Glimpse
	Appended
	// Unknown is an append that may take effect at any time after its call, or never.
	Unknown
	// Refused is an append that must have no effect.
	Refused
)

// Op is one operation. Call and Return may be on any scale that keeps the order of real time.
type Op struct {
	Kind         Kind
	Key          int
	Call, Return int64
	// Value is what an append adds, and List what a read returned.
	Value uint64
	List  []uint64
	// Where names the member, for messages.
	Where string
}

func (o Op) String() string {
	what := fmt.Sprintf("append of %d", o.Value)
	if o.reads() {
		what = fmt.Sprintf("%s of %d values", [...]string{"read", "glimpse"}[o.Kind], len(o.List))
	}
	return fmt.Sprintf("the %s on %s during [%d, %d]", what, o.Where, o.Call, o.Return)
}

func (o Op) reads() bool { return o.Kind == Read || o.Kind == Glimpse }

// Check returns the first fault in history. final gives a key's list once all operations have ended.
func Check(history []Op, final func(key int) []uint64) error {
	byKey := map[int][]Op{}
	for _, op := range history {
		byKey[op.Key] = append(byKey[op.Key], op)
	}
	for _, key := range slices.Sorted(maps.Keys(byKey)) {
		placed, err := place(byKey[key], final(key))
		if err == nil {
			err = checkOrder(placed)
		}
		if err != nil {
			return fmt.Errorf("key %d: %w", key, err)
		}
	}
	return nil
}

// placed is an operation that took effect. The nth append has place 2n, and the reads that follow it 2n+1.
type placed struct {
	Op
	place int
}

func place(ops []Op, final []uint64) ([]placed, error) {
	unclaimed := make(map[uint64]int, len(final))
	for i, value := range final {
		if unclaimed[value] != 0 {
			return nil, fmt.Errorf("%w: %d", ErrDuplicate, value)
		}
		unclaimed[value] = i + 1
	}
	all := make([]placed, 0, len(ops))
	for _, op := range ops {
		n := unclaimed[op.Value]
		switch {
		case op.reads() && !slices.Equal(op.List, final[:min(len(op.List), len(final))]):
			return nil, fmt.Errorf("%w: %v", ErrDiverged, op)
		case op.reads():
			all = append(all, placed{op, 2*len(op.List) + 1})
		case op.Kind == Appended && n == 0:
			return nil, fmt.Errorf("%w: %v", ErrLost, op)
		case op.Kind != Refused && n != 0:
			all = append(all, placed{op, 2 * n})
			delete(unclaimed, op.Value)
		}
	}
	if len(unclaimed) > 0 {
		return nil, fmt.Errorf("%w: %v", ErrPhantom, slices.Sorted(maps.Keys(unclaimed)))
	}
	return all, nil
}

// checkOrder looks for an operation that returned before one with an earlier place was called.
func checkOrder(ops []placed) error {
	slices.SortStableFunc(ops, func(a, b placed) int {
		return cmp.Or(cmp.Compare(a.place, b.place), cmp.Compare(a.Call, b.Call))
	})
	latest := Op{Call: math.MinInt64} // of those so far, the one called last
	for _, op := range ops {
		if op.Kind != Unknown && op.Return < latest.Call {
			return fmt.Errorf("%w: %v must come before %v", ErrOrder, latest, op.Op)
		}
		if op.Kind != Glimpse && op.Call > latest.Call {
			latest = op.Op
		}
	}
	return nil
}

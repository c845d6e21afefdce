package history

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

func at(call, ret time.Duration, op Op) Op {
	op.Call, op.Return = call, ret
	return op
}

func failed(op Op) Op {
	return Op{Request: op.Request, Value: op.Value, Error: "no answer"}
}

func get(saw Entry) Op {
	return Op{Request: Request{Kind: Get}, Seen: [KeysPerGroup]Entry{saw}, Revision: saw.Revision}
}

func scan(saw ...Entry) Op {
	op := Op{Request: Request{Kind: Range}, Revision: 100}
	copy(op.Seen[:], saw)
	return op
}

func put(key int, before, after Entry) Op {
	op := Op{Request: Request{Kind: Put, Key: key}, Value: after.Value, Revision: after.Revision}
	op.Seen[key] = before
	return op
}

func remove(before Entry) Op {
	return Op{Request: Request{Kind: Delete}, Seen: [KeysPerGroup]Entry{before}, Revision: 3}
}

func swap(expect string, before, after Entry, swapped bool) Op {
	op := put(0, before, after)
	op.Kind, op.Expect, op.Swapped = Swap, expect, swapped
	return op
}

var none, a, b, c = Entry{}, Entry{"a", 2}, Entry{"b", 3}, Entry{"c", 4}

func TestCheckAccepts(t *testing.T) {
	for name, ops := range map[string][]Op{
		"either value during a write":  {at(1, 2, put(0, none, a)), at(3, 8, put(0, a, b)), at(4, 5, get(a)), at(6, 7, get(b))},
		"one winner of two swaps":      {at(1, 4, swap("", none, a, true)), at(2, 3, swap("", a, b, false)), at(5, 6, get(a))},
		"a delete, then a vain one":    {at(1, 2, put(0, none, a)), at(3, 4, remove(a)), at(5, 6, remove(none))},
		"a failed put that never ran":  {at(1, 2, failed(put(0, none, a))), at(3, 4, get(none))},
		"a failed put that ran late":   {at(1, 2, failed(put(0, none, a))), at(3, 4, get(none)), at(5, 6, get(a))},
		"a failed swap that ran":       {at(1, 2, put(0, none, a)), at(3, 4, failed(swap("a", a, b, true))), at(5, 6, get(b))},
		"a failed delete that ran":     {at(1, 2, put(0, none, a)), at(3, 4, failed(remove(a))), at(5, 6, get(a)), at(7, 8, get(none))},
		"a failed delete that did not": {at(1, 2, put(0, none, a)), at(3, 4, failed(remove(a))), at(5, 6, get(a))},
		"a failed read":                {at(1, 2, put(0, none, a)), at(3, 4, failed(scan())), at(5, 6, failed(get(none)))},
		"a failed put under another":   {at(1, 2, failed(put(0, none, a))), at(3, 4, failed(put(0, a, b))), at(5, 6, get(b))},
	} {
		t.Run(name, func(t *testing.T) {
			if err := Check(ops, t.TempDir()); err != nil {
				t.Error(err)
			}
		})
	}
}

func TestCheckRejects(t *testing.T) {
	lowHeader := get(a)
	lowHeader.Revision = 1
	for name, ops := range map[string][]Op{
		"a stale read":                    {at(1, 2, put(0, none, a)), at(3, 4, put(0, a, b)), at(5, 6, get(a))},
		"a read that goes back":           {at(1, 8, put(0, none, a)), at(2, 3, get(a)), at(4, 5, get(none))},
		"a lost write":                    {at(1, 2, put(0, none, a)), at(3, 4, scan())},
		"a lost write under a later one":  {at(1, 2, put(0, none, a)), at(3, 4, put(0, none, b)), at(5, 6, get(b))},
		"a lost delete":                   {at(1, 2, put(0, none, a)), at(3, 4, remove(a)), at(5, 6, get(a))},
		"a write applied twice":           {at(1, 2, put(0, none, a)), at(3, 4, get(Entry{"a", 3}))},
		"a value that nobody wrote":       {at(1, 2, get(a))},
		"a torn range":                    {at(1, 2, put(0, none, a)), at(3, 4, put(1, none, b)), at(1, 5, scan(none, b))},
		"two winners of a swap":           {at(1, 4, swap("", none, a, true)), at(2, 3, swap("", a, b, true))},
		"a swap refused in error":         {at(1, 2, put(0, none, a)), at(3, 4, swap("a", a, b, false))},
		"a revision that goes back":       {at(1, 2, put(0, none, b)), at(3, 4, put(1, none, a))},
		"a header below its entry":        {at(1, 2, put(0, none, a)), at(3, 4, lowHeader)},
		"a failed put seen, then lost":    {at(1, 2, failed(put(0, none, a))), at(3, 4, get(a)), at(5, 6, get(none))},
		"a failed put seen ahead of time": {at(1, 2, get(a)), at(3, 4, failed(put(0, none, a)))},
		"a failed swap that cheated":      {at(1, 2, put(0, none, a)), at(3, 4, failed(swap("", a, b, true))), at(5, 6, get(b))},
		"a failed delete that ran twice": {
			at(1, 2, put(0, none, a)), at(3, 4, failed(remove(a))), at(5, 6, put(0, none, c)), at(7, 8, get(none)),
		},
	} {
		t.Run(name, func(t *testing.T) {
			dir := filepath.Join(t.TempDir(), "new")
			err := Check(ops, dir)
			if !errors.Is(err, ErrNotLinearizable) {
				t.Fatalf("got %v, want %v", err, ErrNotLinearizable)
			}
			picture := filepath.Join(dir, "group-0.html")
			if _, missing := os.Stat(picture); missing != nil || !strings.Contains(err.Error(), picture) {
				t.Errorf("%q does not lead to a picture: %v", err, missing)
			}
		})
	}
}

func TestCheckRejectsAHistoryThatProvesNothing(t *testing.T) {
	if err := Check([]Op{at(1, 2, failed(get(none)))}, t.TempDir()); !errors.Is(err, ErrEmpty) {
		t.Errorf("got %v, want %v", err, ErrEmpty)
	}
}

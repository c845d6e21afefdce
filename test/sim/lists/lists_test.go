package lists

import (
	"errors"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/anishathalye/porcupine"
)

func add(kind Kind, value uint64, call, ret int64) Op {
	return Op{Kind: kind, Value: value, Call: call, Return: ret}
}

func see(kind Kind, call, ret int64, list ...uint64) Op {
	return Op{Kind: kind, List: list, Call: call, Return: ret}
}

func TestCheck(t *testing.T) {
	for _, c := range []struct {
		name    string
		history []Op
		final   []uint64
		want    error
	}{
		{"a read during an append may miss it", []Op{add(Appended, 7, 1, 4), see(Read, 2, 3)}, []uint64{7}, nil},
		{"a read after it may not", []Op{add(Appended, 7, 1, 2), see(Read, 3, 4)}, []uint64{7}, ErrOrder},
		{"a glimpse may", []Op{add(Appended, 7, 1, 2), see(Glimpse, 3, 4)}, []uint64{7}, nil},
		{"a read behind a glimpse", []Op{add(Unknown, 7, 1, 2), see(Glimpse, 3, 4, 7), see(Read, 5, 6)}, []uint64{7}, ErrOrder},
		{"a read behind a read", []Op{add(Appended, 7, 1, 9), see(Read, 3, 4, 7), see(Read, 5, 6)}, []uint64{7}, ErrOrder},
		{"a read of the future", []Op{see(Read, 1, 2, 7), add(Appended, 7, 3, 4)}, []uint64{7}, ErrOrder},
		{"appends out of order", []Op{add(Appended, 7, 1, 2), add(Appended, 8, 3, 4)}, []uint64{8, 7}, ErrOrder},
		{"an unknown append lands late", []Op{add(Unknown, 7, 1, 2), add(Appended, 8, 3, 4)}, []uint64{8, 7}, nil},
		{"or never", []Op{add(Unknown, 7, 1, 2)}, nil, nil},
		{"a lost append", []Op{add(Appended, 7, 1, 2)}, nil, ErrLost},
		{"a repeated append", []Op{add(Appended, 7, 1, 2)}, []uint64{7, 7}, ErrDuplicate},
		{"a refused append lands", []Op{add(Refused, 7, 1, 2)}, []uint64{7}, ErrPhantom},
		{"a read of an undone append", []Op{add(Unknown, 7, 1, 2), see(Read, 3, 4, 7)}, nil, ErrDiverged},
	} {
		if err := Check(c.history, func(int) []uint64 { return c.final }); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", c.name, err, c.want)
		}
	}
}

func TestAgreesWithPorcupine(t *testing.T) {
	final := []uint64{1, 2, 3}
	model := porcupine.Model{
		Init: func() any { return 0 },
		Step: func(state, input, _ any) (bool, any) {
			length, op := state.(int), input.(Op)
			if op.reads() {
				return len(op.List) == length, length
			}
			return slices.Index(final, op.Value) == length, length + 1
		},
	}
	random, verdicts := rand.New(rand.NewPCG(1, 1)), map[bool]int{}
	for range 2000 {
		var history []Op
		var theirs []porcupine.Operation
		for place := 1; place < 8; place++ {
			call := int64(place) + random.Int64N(7)
			op := see([]Kind{Read, Glimpse}[random.IntN(2)], call, call+random.Int64N(4), final[:place/2]...)
			if place%2 == 0 {
				op = add([]Kind{Appended, Unknown}[random.IntN(2)], final[place/2-1], op.Call, op.Return)
			}
			their := porcupine.Operation{Input: op, Call: op.Call, Return: op.Return}
			if op.Kind == Glimpse {
				their.Call = 0
			}
			if op.Kind == Unknown {
				their.Return = math.MaxInt32
			}
			history, theirs = append(history, op), append(theirs, their)
		}
		err, want := Check(history, func(int) []uint64 { return final }), porcupine.CheckOperations(model, theirs)
		if (err == nil) != want {
			t.Fatalf("got %v, but porcupine says %v of %v", err, want, history)
		}
		verdicts[want]++
	}
	if verdicts[true] < 200 || verdicts[false] < 200 {
		t.Errorf("the histories are too one-sided to compare the checkers: %v", verdicts)
	}
}

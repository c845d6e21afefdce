package realraft

import (
	"math/rand/v2"
	"sync"
	"time"
)

// dice is a seeded source of chance that goroutines can share.
type dice struct {
	mu     sync.Mutex
	random *rand.Rand
}

func newDice(seed, stream uint64) *dice { return &dice{random: rand.New(rand.NewPCG(seed, stream))} }

func (d *dice) below(n int) int {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.random.IntN(n)
}

func (d *dice) oneIn(n int) bool { return d.below(n) == 0 }

func (d *dice) upTo(limit time.Duration) time.Duration { return time.Duration(d.below(int(limit) + 1)) }

func pick[T any](d *dice, choices ...T) T { return choices[d.below(len(choices))] }

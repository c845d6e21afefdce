package paper

import (
	"container/heap"
	"math"
	"math/rand/v2"
	"time"
)

// world is true time, chance and the network.
type world struct {
	Config
	random  *rand.Rand
	now     time.Duration
	agenda  agenda
	planned uint64
	members []*member
	cut     [][]bool // by sender, then receiver
}

type event struct {
	at     time.Duration
	number uint64 // breaks ties
	happen func()
}

type agenda []event

func (a agenda) Len() int      { return len(a) }
func (a agenda) Swap(i, j int) { a[i], a[j] = a[j], a[i] }
func (a agenda) Less(i, j int) bool {
	return a[i].at < a[j].at || a[i].at == a[j].at && a[i].number < a[j].number
}
func (a *agenda) Push(e any) { *a = append(*a, e.(event)) }
func (a *agenda) Pop() any {
	last := (*a)[len(*a)-1]
	*a = (*a)[:len(*a)-1]
	return last
}

func newWorld(config Config) *world {
	w := &world{Config: config, random: rand.New(rand.NewPCG(config.Seed, 0))}
	for id := range config.Members {
		w.cut = append(w.cut, make([]bool, config.Members))
		w.members = append(w.members, start(w, id, &disk{}))
	}
	return w
}

func (w *world) after(d time.Duration, happen func()) {
	w.planned++
	heap.Push(&w.agenda, event{w.now + d, w.planned, happen})
}

// runUntil reports whether done came true within limit.
func (w *world) runUntil(limit time.Duration, done func() bool) bool {
	for end := w.now + limit; !done(); {
		if len(w.agenda) == 0 || w.agenda[0].at > end {
			w.now = end
			return false
		}
		e := heap.Pop(&w.agenda).(event)
		w.now = e.at
		e.happen()
	}
	return true
}

func (w *world) runFor(d time.Duration) { w.runUntil(d, func() bool { return false }) }

func (w *world) upTo(d time.Duration) time.Duration {
	return time.Duration(w.random.Int64N(int64(d) + 1))
}

func (w *world) exponential(mean time.Duration) time.Duration {
	return time.Duration(w.random.ExpFloat64() * float64(mean))
}

func (w *world) delay() time.Duration {
	mean := float64(w.Network.Mean)
	spread := float64(w.Network.Deviation) / mean
	variance := math.Log1p(spread * spread)
	return time.Duration(mean * math.Exp(math.Sqrt(variance)*w.random.NormFloat64()-variance/2))
}

// send delivers a message to whichever process runs as member to when it arrives.
func (w *world) send(from *member, to int, receive func(*member)) {
	from.busyUntil = max(from.busyUntil, w.now) + w.Network.Cost
	if w.cut[from.id][to] {
		return
	}
	w.after(from.busyUntil-w.now+w.delay(), func() {
		if m := w.members[to]; !m.down {
			receive(m)
		}
	})
}

// leader is the running leader of the highest term, or nil.
func (w *world) leader() (leader *member) {
	for _, m := range w.members {
		if !m.down && m.role == leading && (leader == nil || m.term > leader.term) {
			leader = m
		}
	}
	return leader
}

// disturb does one random thing, more often to the leader than to another.
func (w *world) disturb() {
	other := w.members[w.random.IntN(w.Members)]
	victim := w.leader()
	if victim == nil || w.random.IntN(3) == 0 {
		victim = w.members[w.random.IntN(w.Members)]
	}
	switch w.random.IntN(8) {
	case 0:
		victim.down = true
	case 1:
		w.restart(victim)
	case 2:
		w.cut[victim.id][other.id] = true
	case 3, 4: // A quick failure detector, so that the next term begins while the lease still runs.
		for id := range w.members {
			w.cut[victim.id][id], w.cut[id][victim.id] = true, true
		}
		if other != victim && !other.down {
			other.campaign()
		}
	default:
		w.mend()
	}
}

func (w *world) restart(m *member) {
	m.down = true
	w.members[m.id] = start(w, m.id, m.disk)
}

func (w *world) mend() {
	for id, m := range w.members {
		clear(w.cut[id])
		if m.down {
			w.restart(m)
		}
	}
}

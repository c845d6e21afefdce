package paper

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/leaseguard/leaseguard/test/sim/lists"
)

// Sample is a request that succeeded.
type Sample struct {
	Write      bool
	Start, End time.Duration
}

// Result is what the clients of a run saw.
type Result struct {
	Samples  []Sample
	Requests int
	Terms    uint64
}

// clients is the load and its record.
type clients struct {
	w          *world
	began      time.Duration
	popularity []float64 // cumulative, by key
	events     int64
	requests   []*request
	samples    []Sample
}

type request struct {
	lists.Op
	clients *clients
	start   time.Duration
}

// Run simulates config and checks its history. The error wraps one of package lists' if that is wrong.
func Run(config Config) (Result, error) {
	w := newWorld(config)
	if !w.settle() {
		return Result{}, errors.New("no first leader")
	}
	c := &clients{w: w, began: w.now, popularity: zipf(config.Load.Keys, config.Load.Skew)}
	c.repeat(config.Load.Gap, func() { c.arrive(w.random.Float64() < config.Load.Writes) })
	if config.Faults.Gap > 0 {
		c.repeat(config.Faults.Gap, w.disturb)
	}
	if config.Faults.CrashAt > 0 {
		w.after(config.Faults.CrashAt, c.crashLeader)
	}
	w.runFor(config.Load.Length)

	w.mend()
	w.runFor(2 * config.ElectionTimeout)
	if !w.settle() {
		return Result{}, errors.New("the mended cluster does not release its log")
	}
	leader := w.leader()
	var history []lists.Op
	for _, r := range c.requests {
		if r.Kind != lists.Read || r.Return != 0 {
			history = append(history, r.Op)
		}
	}
	err := lists.Check(history, func(key int) []uint64 { return leader.lists[key].values })
	return Result{Samples: c.samples, Requests: len(c.requests), Terms: leader.term}, err
}

// settle reports whether all members come to show the whole log of a leader.
func (w *world) settle() bool {
	return w.runUntil(30*w.ElectionTimeout+5*w.Lease, func() bool {
		leader := w.leader()
		return leader != nil && !slices.ContainsFunc(w.members, func(m *member) bool {
			return m.term != leader.term || m.rules.Visible() != leader.last()
		})
	})
}

func zipf(keys int, skew float64) []float64 {
	cumulative, sum := make([]float64, keys), 0.0
	for key := range cumulative {
		sum += math.Pow(float64(key+1), -skew)
		cumulative[key] = sum
	}
	return cumulative
}

// repeat is a Poisson process that lasts as long as the load.
func (c *clients) repeat(gap time.Duration, happen func()) {
	if wait := c.w.exponential(gap); c.w.now+wait < c.began+c.w.Load.Length {
		c.w.after(wait, func() {
			happen()
			c.repeat(gap, happen)
		})
	}
}

func (c *clients) arrive(write bool) {
	w := c.w
	key, _ := slices.BinarySearch(c.popularity, w.random.Float64()*c.popularity[w.Load.Keys-1])
	c.events++
	r := &request{Op: lists.Op{Kind: lists.Read, Key: key, Call: c.events}, clients: c, start: w.now}
	c.requests = append(c.requests, r)
	if write {
		r.Kind, r.Value = lists.Unknown, uint64(len(c.requests))
	}
	m := w.leader()
	if w.random.Float64() < w.Load.Stray {
		m = w.members[w.random.IntN(w.Members)]
	}
	if m == nil || m.down {
		return
	}
	r.Where = fmt.Sprint("member ", m.id)
	if write {
		m.append(r)
	} else {
		m.read(r)
	}
}

func (c *clients) crashLeader() {
	for range c.w.Faults.Limbo {
		c.arrive(true)
	}
	if leader := c.w.leader(); leader != nil {
		leader.down = true
	}
}

func (r *request) refuse() { r.Kind = lists.Refused }

func (r *request) acknowledge() {
	r.Kind = lists.Appended
	r.finish()
}

func (r *request) answer(list []uint64) {
	r.List = list
	r.finish()
}

func (r *request) finish() {
	c := r.clients
	c.events++
	r.Return = c.events
	c.samples = append(c.samples, Sample{Write: r.Kind == lists.Appended, Start: r.start - c.began, End: c.w.now - c.began})
}

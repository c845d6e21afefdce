package flease

import (
	"container/heap"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/leaseguard/leaseguard/leaseguard/clock"
)

var (
	simLimits = Limits{MinTTL: time.Millisecond, MaxTTL: time.Second, MaxWidth: 400 * time.Millisecond, MaxRegisters: 100}
	simEpoch  = time.Unix(1_800_000_000, 0)
)

// mutation takes one safeguard away from the members of a world.
type mutation int

const (
	intact mutation = iota
	noSafetyPeriod
	noRestartWait
	noMembershipWait
)

// world runs real members on simulated time, clocks and network. A seed decides everything.
type world struct {
	random   *rand.Rand
	mutation mutation
	now      time.Duration
	events   events
	hosts    map[string]*host
	ids      []string

	loss, stalls float64
	latency      time.Duration
	restarts     int
}

type event struct {
	at  time.Duration
	run func()
}

type events []event

func (e events) Len() int           { return len(e) }
func (e events) Less(i, j int) bool { return e[i].at < e[j].at }
func (e events) Swap(i, j int)      { e[i], e[j] = e[j], e[i] }
func (e *events) Push(x any)        { *e = append(*e, x.(event)) }
func (e *events) Pop() any {
	last := (*e)[len(*e)-1]
	*e = (*e)[:len(*e)-1]
	return last
}

func newWorld(seed uint64, m mutation) *world {
	return &world{random: rand.New(rand.NewPCG(seed, 0)), mutation: m, hosts: map[string]*host{}, latency: time.Millisecond}
}

func (w *world) after(d time.Duration, run func()) { heap.Push(&w.events, event{w.now + d, run}) }

func (w *world) runFor(d time.Duration) {
	end := w.now + d
	for len(w.events) > 0 && w.events[0].at <= end {
		next := heap.Pop(&w.events).(event)
		w.now = next.at
		next.run()
	}
	w.now = end
}

// every calls run again and again, after pauses of up to d.
func (w *world) every(d time.Duration, run func()) {
	w.after(w.upTo(d), func() { run(); w.every(d, run) })
}

func (w *world) upTo(d time.Duration) time.Duration {
	return time.Duration(w.random.Int64N(int64(d) + 1))
}

func (w *world) chance(p float64) bool { return w.random.Float64() < p }

func pick[T any](w *world, from ...T) T { return from[w.random.IntN(len(from))] }

// transmit loses or delays a message, now and then for longer than any member remembers.
func (w *world) transmit(deliver func()) {
	switch {
	case w.chance(w.loss):
	case w.chance(w.stalls):
		w.after(w.upTo(3*simLimits.horizon()), deliver)
	default:
		w.after(w.upTo(w.latency), deliver)
	}
}

// host outlives its member, as a machine and its Raft log outlive a process.
type host struct {
	world  *world
	id     string
	member *Member
	// The clock is wrong by offset, and admits to bound.
	offset, bound time.Duration
	unbounded     bool
	// side says which part of a partitioned network it is in.
	side    bool
	version int
	voters  []string
}

func (w *world) addHost() *host {
	h := &host{world: w, id: fmt.Sprint("m", len(w.ids))}
	w.hosts[h.id], w.ids = h, append(w.ids, h.id)
	h.restart()
	h.keepTicking()
	return h
}

func (h *host) keepTicking() { h.world.every(simLimits.MaxTTL/2, func() { h.member.Tick() }) }

func (h *host) Now() (clock.Interval, bool) {
	wall, bound := simEpoch.Add(h.world.now+h.offset), h.bound
	if h.world.mutation == noSafetyPeriod {
		bound = 0
	}
	return clock.Interval{Earliest: wall.Add(-bound), Latest: wall.Add(bound)}, !h.unbounded
}

// Send is never called: the world drives attempts itself, so that no goroutine decides an order.
func (h *host) Send(string, Message, func(Reply)) { panic("unused") }

func (h *host) restart() {
	member, err := NewMember(Config{ID: h.id, Limits: simLimits, Clock: h, Transport: h, Voters: func() []string { return h.voters }})
	if err != nil {
		panic(err)
	}
	member.lot, h.member = h.world.random.Uint64, member
	if h.world.mutation == noRestartWait {
		h.skipWait()
	}
}

func (h *host) store(version int, voters []string) {
	if version <= h.version {
		return
	}
	first := h.version == 0
	h.version, h.voters = version, slices.Clone(voters)
	if h.world.mutation == noMembershipWait && !first {
		h.skipWait()
	}
}

func (h *host) skipWait() {
	h.member.Tick()
	h.member.membership.silentUntil = time.Time{}
}

// do carries out a request as Member.Do does, and calls done unless messages or the member are lost.
func (h *host) do(request Request, rival Ballot, done func(Result)) {
	w, member := h.world, h.member
	a, err := member.begin(request, rival)
	if err != nil {
		return
	}
	var broadcast func()
	over := false
	receive := func(from string, write bool, reply Reply) {
		if over || h.member != member {
			return
		}
		switch a.receive(from, write, reply) {
		case keepListening:
		case sendAgain:
			broadcast()
		case finished:
			over = true
			if a.err == nil {
				done(a.result)
			} else if errors.Is(a.err, errOutbid) && w.chance(0.7) {
				w.after(w.upTo(8*w.latency), func() { h.do(request, a.rival, done) })
			}
		}
	}
	broadcast = func() {
		message := a.message
		for _, voter := range a.voters {
			h.exchange(w.hosts[voter], message, func(reply Reply) { receive(voter, message.Write, reply) })
		}
	}
	broadcast()
}

func (h *host) exchange(to *host, message Message, receive func(Reply)) {
	w := h.world
	w.transmit(func() {
		if h.side != to.side {
			return
		}
		// With no safety period, members would notice each other's clocks and refuse to go on.
		if w.mutation == noSafetyPeriod {
			message.Sent = time.Time{}
		}
		reply := to.member.Handle(message)
		if w.mutation == noSafetyPeriod {
			reply.Sent = time.Time{}
		}
		w.transmit(func() { receive(reply) })
	})
}

// found makes a cluster of n members.
func (w *world) found(n int) {
	for range n {
		w.addHost()
	}
	for _, id := range w.ids {
		w.hosts[id].store(1, w.ids)
	}
}

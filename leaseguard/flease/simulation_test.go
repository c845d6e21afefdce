package flease

import (
	"flag"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"
)

var (
	seeds     = flag.Uint64("seeds", 100, "how many simulations to run")
	firstSeed = flag.Uint64("first-seed", 0, "the seed of the first simulation")
)

// tenure is the time for which a client believed that it held a name.
type tenure struct {
	name, holder string
	token        uint64
	from, until  time.Duration
	released     bool
}

// simulation adds clients, faults and the checks to a world.
type simulation struct {
	*world
	tenures    []*tenure
	asked      int
	renewals   int
	voters     []string
	version    int
	violations []string
}

func simulate(seed uint64, m mutation) *simulation {
	s := &simulation{world: newWorld(seed, m), version: 1}
	s.loss, s.stalls = pick(s.world, 0, 0.02, 0.2), pick(s.world, 0, 0.01, 0.1)
	s.latency = pick(s.world, time.Millisecond, 10*time.Millisecond, 40*time.Millisecond)
	s.found(pick(s.world, 1, 2, 3, 3, 3, 4, 5))
	s.voters = slices.Clone(s.ids)
	for _, id := range s.ids {
		s.skew(s.hosts[id])
	}
	s.every(time.Second, func() { s.skew(s.anyHost()) })
	const rarely = time.Minute
	s.every(pick(s.world, 2*time.Second, 5*time.Second, rarely), s.restartSome)
	s.every(pick(s.world, 3*time.Second, rarely), s.partition)
	s.every(pick(s.world, 50*time.Millisecond, 2*time.Second, rarely), s.reconfigure)
	s.every(200*time.Millisecond, func() { s.acquire("busy") })
	s.every(3*time.Second, func() { s.acquire("quiet") })
	s.every(time.Second, s.inspect)
	s.runFor(30 * time.Second)

	// Once the faults end, the cluster must grant again.
	s.events, s.loss, s.stalls = nil, 0, 0
	for _, id := range s.ids {
		h := s.hosts[id]
		h.side, h.unbounded = false, false
		h.store(s.version, s.voters)
		h.keepTicking()
	}
	s.runFor(2 * simLimits.horizon())
	before := len(s.tenures)
	s.every(time.Second, func() { s.acquire("busy") })
	if s.runFor(5 * time.Second); len(s.tenures) == before {
		s.violate("stuck: nothing was granted after the faults ended")
	}
	return s
}

func (s *simulation) violate(format string, args ...any) {
	s.violations = append(s.violations, fmt.Sprintf("at %v: ", s.now)+fmt.Sprintf(format, args...))
}

// anyHost favours voters, and now and then picks a member that was removed or has yet to join.
func (s *simulation) anyHost() *host {
	if s.chance(0.8) {
		return s.hosts[pick(s.world, s.voters...)]
	}
	return s.hosts[pick(s.world, s.ids...)]
}

// skew steps a clock, mostly to the very edge of its bound.
func (s *simulation) skew(h *host) {
	h.bound = pick(s.world, simLimits.MaxWidth/2, simLimits.MaxWidth/2, s.upTo(simLimits.MaxWidth/2))
	h.offset = pick(s.world, -h.bound, h.bound, s.upTo(2*h.bound)-h.bound)
	if h.unbounded = s.chance(0.03); h.unbounded {
		s.after(s.upTo(time.Second), func() { h.unbounded = false })
	}
}

func (s *simulation) restartSome() {
	for range pick(s.world, 1, 1, 1, 3) {
		s.anyHost().restart()
		s.restarts++
	}
}

func (s *simulation) partition() {
	split := s.chance(0.5)
	for _, id := range s.ids {
		s.hosts[id].side = split && s.chance(0.4)
	}
}

// reconfigure adds or removes one voter as Raft does: only once a majority of the last configuration
// has stored it. The others learn of it late or never.
func (s *simulation) reconfigure() {
	stored := 0
	for _, id := range s.voters {
		if s.chance(0.3) {
			s.hosts[id].store(s.version, s.voters)
		}
		if s.hosts[id].version == s.version {
			stored++
		}
	}
	if stored <= len(s.voters)/2 || s.now%(7*time.Second) < 6500*time.Millisecond {
		return
	}
	if i := s.random.IntN(len(s.voters)); len(s.voters) > 1 && s.chance(float64(len(s.voters))/7) {
		s.voters = slices.Delete(slices.Clone(s.voters), i, i+1)
	} else {
		h := s.addHost()
		s.skew(h)
		s.voters = append(slices.Clone(s.voters), h.id)
	}
	s.version++
	version, voters := s.version, s.voters
	for _, id := range voters {
		if s.chance(0.8) {
			s.after(s.upTo(100*time.Millisecond), func() { s.hosts[id].store(version, voters) })
		}
	}
}

// ask sends a client's request to a member, and sometimes to a second one, as a retry would.
func (s *simulation) ask(request Request, done func(Result)) {
	for range pick(s.world, 1, 1, 2) {
		h := s.anyHost()
		s.transmit(func() {
			h.do(request, Ballot{}, func(result Result) { s.transmit(func() { done(result) }) })
		})
	}
}

func (s *simulation) ttl() time.Duration {
	return pick(s.world, simLimits.MaxTTL, simLimits.MaxTTL, simLimits.MaxWidth+s.upTo(simLimits.MaxTTL-simLimits.MaxWidth))
}

func (s *simulation) acquire(name string) {
	s.asked++
	request := Request{Operation: Acquire, Name: name, Holder: fmt.Sprint("c", s.asked), TTL: s.ttl()}
	until, taken := s.now+request.TTL, false
	s.ask(request, func(result Result) {
		if !result.Granted || taken || s.now >= until {
			return
		}
		taken = true
		t := &tenure{name: name, holder: request.Holder, token: result.Lease.Token, from: s.now, until: until}
		s.tenures = append(s.tenures, t)
		s.check(t)
		s.use(t)
	})
}

// use renews, releases or abandons a lease, perhaps too late.
func (s *simulation) use(t *tenure) {
	request := Request{Operation: Renew, Name: t.name, Holder: t.holder, Token: t.token, TTL: s.ttl()}
	s.after(s.upTo(pick(s.world, simLimits.MaxTTL/4, simLimits.MaxTTL)), func() {
		switch until := s.now + request.TTL; {
		case t.released || s.chance(0.2):
		case s.chance(0.3):
			t.released, t.until, request.Operation = true, min(t.until, s.now), Release
			s.ask(request, func(Result) {})
		default:
			s.ask(request, func(result Result) {
				if result.Granted && !t.released && until > max(t.until, s.now) {
					t.until = until
					s.renewals++
					s.check(t)
					s.use(t)
				}
			})
		}
	})
}

func (s *simulation) check(t *tenure) {
	for _, other := range s.tenures {
		switch {
		case other == t || other.name != t.name:
		case other.from < t.until && t.from < other.until:
			s.violate("two holders: %+v and %+v", *other, *t)
		case other.from < t.from && other.token >= t.token:
			s.violate("the token did not rise: %+v, then %+v", *other, *t)
		}
	}
}

func (s *simulation) inspect() {
	asked := s.now
	s.ask(Request{Operation: Inspect, Name: "busy"}, func(result Result) {
		for _, t := range s.tenures {
			if t.name == "busy" && t.from < asked && s.now < t.until && result.Lease.Holder != t.holder {
				s.violate("Inspect found %+v during %+v", result.Lease, *t)
			}
		}
	})
}

func TestSimulation(t *testing.T) {
	t.Parallel()
	var tenures, renewals, restarts, changes uint64
	for seed := *firstSeed; seed < *firstSeed+*seeds; seed++ {
		s := simulate(seed, intact)
		if len(s.violations) > 0 {
			t.Fatalf("-first-seed %d -seeds 1: %s", seed, s.violations[0])
		}
		tenures, renewals = tenures+uint64(len(s.tenures)), renewals+uint64(s.renewals)
		restarts, changes = restarts+uint64(s.restarts), changes+uint64(s.version-1)
	}
	t.Logf("%d seeds: %d tenures, %d renewals, %d restarts, %d membership changes", *seeds, tenures, renewals, restarts, changes)
	if *seeds >= 100 && min(tenures/5, renewals, restarts, changes) < *seeds {
		t.Error("too little happened for the run to mean much")
	}
}

func TestSimulationFindsTwoHoldersWithoutEachSafeguard(t *testing.T) {
	t.Parallel()
	twoHolders := func(violation string) bool { return strings.Contains(violation, "two holders") }
	for name, m := range map[string]mutation{"safety period": noSafetyPeriod, "restart wait": noRestartWait, "membership wait": noMembershipWait} {
		t.Run(name, func(t *testing.T) {
			for seed := range uint64(200) {
				violations := simulate(seed, m).violations
				if i := slices.IndexFunc(violations, twoHolders); i >= 0 {
					t.Logf("seed %d, %s", seed, violations[i])
					return
				}
			}
			t.Error("no simulation showed two holders")
		})
	}
}

func TestSimulationRepeats(t *testing.T) {
	same := func(a, b *tenure) bool { return *a == *b }
	if a, b := simulate(1, intact), simulate(1, intact); !slices.EqualFunc(a.tenures, b.tenures, same) {
		t.Error("one seed gave two histories")
	}
}

func TestFastestClockIsNotFavoured(t *testing.T) {
	t.Parallel()
	w := newWorld(1, intact)
	w.found(3)
	slow, fast, third := w.hosts["m0"], w.hosts["m1"], w.hosts["m2"]
	bound := simLimits.MaxWidth / 2
	slow.bound, fast.bound, third.bound, slow.offset, fast.offset = bound, bound, bound, -bound, bound
	w.runFor(3 * simLimits.horizon())
	const races = 1000
	wins := map[string]int{}
	for race := range races {
		for _, h := range []*host{slow, fast} {
			h.do(Request{Operation: Acquire, Name: fmt.Sprint(race), Holder: h.id, TTL: time.Second}, Ballot{}, func(result Result) {
				if result.Granted {
					wins[h.id]++
				}
			})
		}
		w.runFor(43 * time.Millisecond)
	}
	t.Logf("the slowest clock won %d races and the fastest %d", wins[slow.id], wins[fast.id])
	if wins[slow.id] < races*40/100 || wins[fast.id] < races*40/100 {
		t.Error("each should win about half")
	}
}

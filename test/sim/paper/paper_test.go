package paper

import (
	"errors"
	"flag"
	"math"
	"reflect"
	"testing"
	"time"

	"github.com/leaseguard/leaseguard/test/sim/lists"
)

var (
	seeds     = flag.Uint64("seeds", 12, "how many seeds to run of each setting")
	firstSeed = flag.Uint64("seed", 1, "the first seed")
)

const ms = time.Millisecond

func stormy(seed uint64, mode Mode, clocks Clocks) Config {
	return Config{
		Seed: seed, Mode: mode, Members: 3 + 2*int(seed%3/2), Lease: 200 * ms, ElectionTimeout: 100 * ms,
		Network: Network{Mean: ms, Deviation: 2 * ms}, Clocks: clocks,
		Load:   Load{Length: 4 * time.Second, Gap: 2 * ms, Writes: 0.2, Keys: 8, Skew: 1, Stray: 0.7, Patient: true},
		Faults: Faults{Gap: 150 * ms},
	}
}

func run(t *testing.T, config Config) Result {
	t.Helper()
	result, err := Run(config)
	if err != nil {
		t.Fatalf("%v, seed %d: %v", config.Mode, config.Seed, err)
	}
	return result
}

func TestFaultsLeaveHistoriesLinearizable(t *testing.T) {
	for _, c := range []struct {
		name   string
		mode   Mode
		clocks Clocks
	}{
		{"quorum", Quorum, Clocks{Drift: 0.5}},
		{"timers at the limit of drift", LeaseGuard, Clocks{Drift: 0.1}},
		{"wide intervals", LeaseGuard, Clocks{Drift: 0.1, Error: 30 * ms}},
		{"lying wall clocks", LeaseGuard, Clocks{Drift: 0.1, Error: ms, Lie: time.Second}},
		{"bad timers and true wall clocks", LeaseGuard, Clocks{Drift: 0.5, Error: ms}},
	} {
		t.Run(c.name, func(t *testing.T) {
			var answered, requests, terms int
			for seed := *firstSeed; seed < *firstSeed+*seeds; seed++ {
				r := run(t, stormy(seed, c.mode, c.clocks))
				answered, requests, terms = answered+len(r.Samples), requests+r.Requests, terms+int(r.Terms)
			}
			t.Logf("%d seeds, %d terms, %d of %d requests answered", *seeds, terms, answered, requests)
			if answered < requests/10 {
				t.Error("too few requests were answered to show anything")
			}
		})
	}
}

func TestTheCheckCatchesStaleReads(t *testing.T) {
	for name, config := range map[string]Config{
		"no lease and no quorum": stormy(0, Inconsistent, Clocks{}),
		"bad timers alone":       stormy(0, LeaseGuard, Clocks{Drift: 0.5}),
	} {
		var err error
		for err == nil && config.Seed < 30 {
			config.Seed++
			_, err = Run(config)
		}
		t.Logf("%s, seed %d: %v", name, config.Seed, err)
		if !errors.Is(err, lists.ErrOrder) {
			t.Errorf("%s: no stale read was found", name)
		}
	}
}

func TestASeedRepeatsExactly(t *testing.T) {
	config := stormy(1, LeaseGuard, Clocks{Drift: 0.1, Error: ms})
	first := run(t, config)
	if !reflect.DeepEqual(first, run(t, config)) {
		t.Error("two runs of one seed differ")
	}
	if config.Seed++; reflect.DeepEqual(first, run(t, config)) {
		t.Error("two seeds give the same run")
	}
}

func TestDelaysHaveTheirMeanAndDeviation(t *testing.T) {
	const n = 20000
	w := newWorld(Latency(Quorum, 4))
	var sum, squares float64
	for range n {
		d := float64(w.delay()) / float64(ms)
		sum, squares = sum+d, squares+d*d
	}
	if mean, variance := sum/n, squares/n-sum*sum/n/n; math.Abs(mean-4) > 0.1 || math.Abs(variance-4) > 0.3 {
		t.Errorf("mean %.2f and variance %.2f, want 4 and 4", mean, variance)
	}
}

func TestOnlyQuorumReadsTakeARoundTrip(t *testing.T) {
	for mode, want := range map[Mode]bool{Quorum: true, LeaseGuard: false} {
		r := run(t, Latency(mode, 5))
		read, write := r.Percentile(false, 0.9), r.Percentile(true, 0.9)
		if write < 8*ms || write > 14*ms || want && read < 8*ms || !want && read != 0 {
			t.Errorf("%v: reads take %v and writes %v", mode, read, write)
		}
	}
}

// The next leader is elected by 1100 ms, and waits until 1600 ms.
func TestWhatANewLeaderServesWhileItWaits(t *testing.T) {
	for _, c := range []struct {
		mode                   Mode
		reads, writes, backlog bool
	}{
		{Quorum, true, true, false},
		{LogLease, false, false, false},
		{DeferCommit, false, false, true},
		{LeaseGuard, true, false, true},
	} {
		r := run(t, Availability(c.mode))
		reads, writes, after := r.Throughput(false, 1100*ms, 1590*ms), r.Throughput(true, 1100*ms, 1590*ms), r.Throughput(true, 1590*ms, 1690*ms)
		if (reads > 2000) != c.reads || (writes > 0) != c.writes || (after > 3000) != c.backlog || after < 500 {
			t.Errorf("%v: %.0f reads and %.0f writes a second while waiting, and then %.0f writes", c.mode, reads, writes, after)
		}
	}
}

func TestSkewCostsInheritedReads(t *testing.T) {
	uniform, skewed := run(t, Skew(0)), run(t, Skew(2))
	if got := uniform.Throughput(false, 1100*ms, 1590*ms); got < 1800 {
		t.Errorf("%.0f inherited reads a second with no skew", got)
	}
	if got, after := skewed.Throughput(false, 1100*ms, 1590*ms), skewed.Throughput(false, 1700*ms, 2200*ms); got > 400 || after < 2000 {
		t.Errorf("%.0f inherited reads a second with skew, and %.0f after the wait", got, after)
	}
}

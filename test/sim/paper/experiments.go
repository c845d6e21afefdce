package paper

import (
	"math"
	"slices"
	"time"
)

func base(mode Mode) Config {
	return Config{
		Seed: 1, Mode: mode, Members: 3, Lease: time.Second, ElectionTimeout: 500 * time.Millisecond,
		Clocks: Clocks{Drift: 100e-6, Error: 100 * time.Microsecond},
	}
}

// lognormal takes a mean and a variance in the same unit, as the paper gives them.
func lognormal(mean, variance float64, unit time.Duration) Network {
	return Network{
		Mean:      time.Duration(mean * float64(unit)),
		Deviation: time.Duration(math.Sqrt(variance) * float64(unit)),
		Cost:      10 * time.Microsecond,
	}
}

// Latency is the experiment of figure 6, for a mean one-way delay.
func Latency(mode Mode, milliseconds float64) Config {
	c := base(mode)
	c.Network = lognormal(milliseconds, milliseconds, time.Millisecond)
	c.Load = Load{Length: 100 * time.Second, Gap: 100 * time.Millisecond, Writes: 0.5, Keys: 1000}
	return c
}

// Availability is the experiment of figure 7: the leader crashes, with a lease of two election timeouts.
func Availability(mode Mode) Config {
	c := base(mode)
	c.Network = lognormal(191, 391, time.Microsecond)
	c.Load = Load{Length: 2200 * time.Millisecond, Gap: 300 * time.Microsecond, Writes: 1.0 / 3, Keys: 1000}
	c.Faults.CrashAt = 500 * time.Millisecond
	return c
}

// Skew is the experiment of figure 8: that of figure 7, with Zipf's law and 100 entries in limbo.
func Skew(exponent float64) Config {
	c := Availability(LeaseGuard)
	c.Load.Skew, c.Faults.Limbo = exponent, 100
	return c
}

// Percentile is the latency of reads or writes that the given fraction of them stay within.
func (r Result) Percentile(write bool, fraction float64) time.Duration {
	var latencies []time.Duration
	for _, s := range r.Samples {
		if s.Write == write {
			latencies = append(latencies, s.End-s.Start)
		}
	}
	if len(latencies) == 0 {
		return 0
	}
	slices.Sort(latencies)
	return latencies[int(fraction*float64(len(latencies)-1))]
}

// Throughput is the reads or writes that ended in a span of time, per second.
func (r Result) Throughput(write bool, from, to time.Duration) float64 {
	n := 0
	for _, s := range r.Samples {
		if s.Write == write && from <= s.End && s.End < to {
			n++
		}
	}
	return float64(n) / (to - from).Seconds()
}

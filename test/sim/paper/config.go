// Package paper is the simulator of section 6 of the LeaseGuard paper, on the lease rules that ship.
// It has one goroutine and one source of chance, so a Config gives the same run every time.
package paper

import "time"

// Mode is how reads are kept consistent.
type Mode int

// The paper's five configurations.
const (
	// Inconsistent reads from whoever believes that it leads.
	Inconsistent Mode = iota
	// Quorum takes a round of heartbeats for each read.
	Quorum
	// LogLease refuses reads and writes while a new leader waits.
	LogLease
	// DeferCommit accepts writes while it waits.
	DeferCommit
	// LeaseGuard also serves inherited reads.
	LeaseGuard
)

func (m Mode) String() string {
	return [...]string{"Inconsistent", "Quorum", "Log-based lease", "Defer commit", "LeaseGuard"}[m]
}

// Config is one run. Its times count from when the first leader is ready.
type Config struct {
	Seed            uint64
	Mode            Mode
	Members         int
	Lease           time.Duration
	ElectionTimeout time.Duration
	Network         Network
	Clocks          Clocks
	Load            Load
	Faults          Faults
}

// Network gives each message a lognormal delay, after its sender has spent Cost on it.
type Network struct {
	Mean, Deviation, Cost time.Duration
}

// Clocks are how good each member's clocks are. Members always assume a drift of 10%.
type Clocks struct {
	// Drift is the fraction by which each timer runs either fast or slow.
	Drift float64
	// Error is the half-width of a wall clock's interval. With 0, members have timers only.
	Error time.Duration
	// Lie is the most by which a member's intervals miss the true time.
	Lie time.Duration
}

// Load is an open loop of clients that each make one request, with no delay to the member.
type Load struct {
	Length time.Duration
	// Gap is the mean time between clients, which arrive as a Poisson process.
	Gap    time.Duration
	Writes float64 // the fraction that append
	Keys   int
	Skew   float64 // the Zipf exponent
	// Stray is the fraction that go to any member, and not to the newest leader.
	Stray float64
	// Patient reads wait for the limbo region to be released. Others fail, as in the paper.
	Patient bool
}

// Faults are what goes wrong.
type Faults struct {
	// CrashAt, if set, is when the leader crashes for good, just after it has sent Limbo more writes.
	CrashAt time.Duration
	Limbo   int
	// Gap, if set, is the mean time between random crashes, partitions, forced elections and repairs.
	Gap time.Duration
}

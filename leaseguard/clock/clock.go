// Package clock tells the time in the two ways that leases need: a timer, which measures how much
// time has passed on one host, and an interval that is known to hold the true time.
package clock

import "time"

// Timer reports the time since some fixed moment. It never goes back, and goes on while the host sleeps.
type Timer func() time.Duration

// Interval holds the true time at the moment it was read.
type Interval struct {
	Earliest, Latest time.Time
}

// Bounded is a wall clock that may know how wrong it is.
type Bounded interface {
	// Now returns an interval that holds the true time, or false if no bound is known.
	// It does no I/O and is safe for concurrent use.
	Now() (Interval, bool)
}

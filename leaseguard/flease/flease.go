// Package flease grants exclusive leases from a majority of members, with no disk and no leader.
//
// It implements Flease (Kolbeck, Högqvist, Stender and Hupfeld). Each name has a round-based
// register. A member reads it from a majority, decides, and writes the result to a majority.
// Nothing is stored, because a member that has forgotten a register stays silent until every
// lease that the register could have held is over.
//
// It is safe while every member's clock interval holds the true time. The caller supplies the
// clock, the voters and the transport.
package flease

import (
	"errors"
	"fmt"
	"time"
	"unicode/utf8"
)

// The longest name and holder, in bytes.
const (
	maxName   = 256
	maxHolder = 128
)

// Errors that a request can end with. Each comes wrapped, with its cause.
var (
	ErrInvalid  = errors.New("invalid request")
	ErrClock    = errors.New("the clock skew is not known to be small enough")
	ErrFull     = errors.New("too many names are in use")
	ErrNoQuorum = errors.New("no majority of members takes part")
)

// Limits bound what members must remember. MaxTTL and MaxWidth must be the same on every member,
// for as long as any lease lives.
type Limits struct {
	// MinTTL and MaxTTL are the shortest and the longest lease.
	MinTTL, MaxTTL time.Duration
	// MaxWidth is the widest clock interval with which a member takes part.
	MaxWidth time.Duration
	// MaxRegisters is the most names that a member remembers at once.
	MaxRegisters int
}

// horizon is how long after a request began its lease is surely over.
func (l Limits) horizon() time.Duration { return l.MaxTTL + l.MaxWidth }

// Lease is a register's value. One that was released keeps only its Token.
type Lease struct {
	Holder string
	// Token rises with each change of holder.
	Token uint64
	// Expires is in true time.
	Expires time.Time
}

// Operation is what a Request does.
type Operation uint8

// The operations.
const (
	// Inspect finds out who holds the lease.
	Inspect Operation = iota
	// Acquire takes the lease if it is free. Repeating it extends the lease.
	Acquire
	// Renew extends a lease that still runs.
	Renew
	// Release ends a lease early. Its holder must already have stopped using it.
	Release
)

// Request is one operation on one name.
type Request struct {
	Operation Operation
	// Name is 1 to 256 bytes of UTF-8.
	Name string
	// Holder names one tenure, in 1 to 128 bytes of UTF-8. It must not be used again after a
	// Release, which may arrive late.
	Holder string
	// Token is that of the lease to renew or release.
	Token uint64
	// TTL is how long a grant lasts at least, counted from when the request was made.
	TTL time.Duration
}

// Result is the outcome of a Request.
type Result struct {
	// Granted says that an Acquire or a Renew succeeded.
	Granted bool
	// Lease is the lease that may still run, or zero if the name is free.
	Lease Lease
}

func (r Request) validate(limits Limits) error {
	switch {
	case r.Operation > Release:
		return fmt.Errorf("%w: unknown operation %d", ErrInvalid, r.Operation)
	case r.Name == "" || len(r.Name) > maxName || !utf8.ValidString(r.Name):
		return fmt.Errorf("%w: a name is 1 to %d bytes of UTF-8, and this one has %d bytes", ErrInvalid, maxName, len(r.Name))
	case r.Operation != Inspect && (r.Holder == "" || len(r.Holder) > maxHolder || !utf8.ValidString(r.Holder)):
		return fmt.Errorf("%w: a holder is 1 to %d bytes of UTF-8, and this one has %d bytes", ErrInvalid, maxHolder, len(r.Holder))
	case r.grants() && (r.TTL < limits.MinTTL || r.TTL > limits.MaxTTL):
		return fmt.Errorf("%w: a lease lasts from %v to %v, not %v", ErrInvalid, limits.MinTTL, limits.MaxTTL, r.TTL)
	}
	return nil
}

func (r Request) grants() bool { return r.Operation == Acquire || r.Operation == Renew }

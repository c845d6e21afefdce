package leaseguard

import (
	"sync/atomic"
	"time"

	"github.com/leaseguard/leaseguard/leaseguard/clock"
)

// sampleLife is far less than a host stays awake for while it suspends and resumes.
const sampleLife = 500 * time.Microsecond

// quickTimer serves lease reads, for which a timer may be ahead but never behind. Reading clock.Boot is a system
// call, and reading Go's clocks is not, so it adds their progress to a recent sample. A suspend ends the sample
// twice over: it takes monotonic time, and it moves the wall clock.
type quickTimer struct {
	exact  clock.Timer
	clocks func() (monotonic, wall time.Duration)
	sample atomic.Pointer[timerSample]
}

type timerSample struct {
	monotonic, wall time.Duration // read before timer
	timer           time.Duration
}

func newQuickTimer() *quickTimer {
	start := time.Now()
	return &quickTimer{exact: clock.Boot, clocks: func() (monotonic, wall time.Duration) {
		now := time.Now()
		return now.Sub(start), time.Duration(now.UnixNano())
	}}
}

func (q *quickTimer) read() time.Duration {
	s := q.sample.Load()
	monotonic, wall := q.clocks()
	if s != nil && recent(monotonic-s.monotonic) && recent(wall-s.wall) {
		return s.timer + monotonic - s.monotonic
	}
	s = &timerSample{monotonic: monotonic, wall: wall, timer: q.exact()}
	q.sample.Store(s)
	return s.timer
}

func recent(age time.Duration) bool { return age >= 0 && age < sampleLife }

package clock

import (
	"fmt"
	"time"

	"golang.org/x/sys/unix"
)

// Boot is the host's Timer. Unlike Go's monotonic clock, it counts the time spent in suspend.
func Boot() time.Duration {
	var now unix.Timespec
	if err := unix.ClockGettime(unix.CLOCK_MONOTONIC_RAW, &now); err != nil {
		panic(fmt.Sprintf("clock: cannot read CLOCK_MONOTONIC_RAW: %v", err))
	}
	return time.Duration(now.Nano())
}

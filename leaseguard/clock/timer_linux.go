package clock

import (
	"fmt"
	"time"

	"golang.org/x/sys/unix"
)

// Boot is the host's Timer. Unlike Go's monotonic clock, it counts the time spent in suspend.
func Boot() time.Duration {
	var now unix.Timespec
	if err := unix.ClockGettime(unix.CLOCK_BOOTTIME, &now); err != nil {
		panic(fmt.Sprintf("clock: cannot read CLOCK_BOOTTIME: %v", err))
	}
	return time.Duration(now.Nano())
}

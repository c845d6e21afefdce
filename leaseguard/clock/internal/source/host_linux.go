package source

import (
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"os"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// BootID names the running kernel. Processes with the same one share a wall clock.
func BootID() (string, error) {
	id, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	return strings.TrimSpace(string(id)), err
}

// monotonic is never behind the coarse clock by which ClockBound dates its segment.
func monotonic() (time.Duration, error) {
	var now unix.Timespec
	err := unix.ClockGettime(unix.CLOCK_MONOTONIC, &now)
	return time.Duration(now.Nano()), err
}

// dialDatagram takes replies at an abstract address, which needs no writable directory but is
// reachable only within this network namespace.
func dialDatagram(path string) (net.Conn, error) {
	const network = "unixgram"
	local := &net.UnixAddr{Net: network, Name: "@leaseguard-" + rand.Text()}
	return net.DialUnix(network, local, &net.UnixAddr{Net: network, Name: path})
}

// readCardClock reads a network card's clock between two readings of the system's.
func readCardClock(card string) (portClock, error) {
	device, err := openCardClock(card)
	if err != nil {
		return portClock{}, err
	}
	defer device.Close()
	var best portClock
	for attempt := range 5 {
		var now unix.Timespec
		before := time.Now()
		if err := unix.ClockGettime(unix.FdToClockID(int(device.Fd())), &now); err != nil {
			return portClock{}, err
		}
		if delay := time.Since(before); attempt == 0 || delay < best.delay {
			best = portClock{now: time.Unix(now.Unix()), system: before, delay: delay}
		}
	}
	return best, nil
}

func openCardClock(card string) (*os.File, error) {
	socket, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	defer unix.Close(socket)
	info, err := unix.IoctlGetEthtoolTsInfo(socket, card)
	if err != nil {
		return nil, err
	}
	if info.Phc_index < 0 {
		return nil, errors.New("it has none")
	}
	return os.Open(fmt.Sprintf("/dev/ptp%d", info.Phc_index))
}

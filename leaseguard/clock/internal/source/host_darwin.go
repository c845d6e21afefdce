package source

import (
	"errors"
	"net"
	"time"

	"golang.org/x/sys/unix"
)

var errNeedsLinux = errors.New("this source needs Linux")

// BootID names the running kernel. Processes with the same one share a wall clock.
func BootID() (string, error) { return unix.Sysctl("kern.bootsessionuuid") }

func monotonic() (time.Duration, error) { return 0, errNeedsLinux }

func dialDatagram(string) (net.Conn, error) { return nil, errNeedsLinux }

func readCardClock(string) (portClock, error) { return portClock{}, errNeedsLinux }

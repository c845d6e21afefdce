package lockrun

import (
	"encoding/binary"
	"errors"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"syscall"
	"time"

	"github.com/leaseguard/leaseguard/leaseguard/clock"
)

// watchdogPoll limits a sleep, because Go's timers stand still while the host is suspended.
const watchdogPoll = 20 * time.Millisecond

// group is a process group led by a watchdog. Its ID cannot be reused until kill has returned.
type group struct {
	watchdog  *exec.Cmd
	deadlines io.Writer
	deadline  time.Duration
}

// startGroup starts a process that must run Watchdog. Call it before taking the lease, so that the
// lease is not held while a program loads.
func startGroup(watchdog *exec.Cmd) (*group, error) {
	watchdog.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	deadlines, err := watchdog.StdinPipe()
	if err != nil {
		return nil, err
	}
	ready, err := watchdog.StdoutPipe()
	if err != nil {
		return nil, err
	}
	if err := watchdog.Start(); err != nil {
		return nil, err
	}
	g := &group{watchdog: watchdog, deadlines: deadlines}
	if _, err := ready.Read(make([]byte, 1)); err != nil {
		g.kill()
		return nil, err
	}
	return g, nil
}

func (g *group) id() int { return g.watchdog.Process.Pid }

// signal can only fail if no process is left to get it.
func (g *group) signal(number syscall.Signal) { _ = syscall.Kill(-g.id(), number) }

func (g *group) expired() bool { return clock.Boot() >= g.deadline }

// extend moves the deadline, unless it has passed. It does the watchdog's job too, in case somebody
// has killed the watchdog.
func (g *group) extend(deadline time.Duration) {
	if g.deadline != 0 && g.expired() {
		g.signal(syscall.SIGKILL)
	} else if deadline > g.deadline+time.Millisecond {
		g.deadline = deadline
		_ = binary.Write(g.deadlines, binary.BigEndian, deadline)
	}
}

// kill ends every process in the group, unless it has already done so.
func (g *group) kill() {
	if g.watchdog.ProcessState == nil {
		g.signal(syscall.SIGKILL)
		_ = g.watchdog.Wait() // It reports the signal just sent.
	}
}

// Watchdog reads deadlines on the clock.Boot timer from standard input. When the last one passes or
// the input ends, it kills its process group, and so itself.
func Watchdog() error {
	if syscall.Getpgrp() != os.Getpid() {
		return errors.New("the watchdog must lead its own process group")
	}
	signal.Ignore(syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGQUIT, syscall.SIGTTIN, syscall.SIGTTOU)
	suspended := make(chan os.Signal, 1)
	signal.Notify(suspended, syscall.SIGTSTP)
	if _, err := os.Stdout.Write([]byte{'\n'}); err != nil {
		return err
	}
	deadlines := make(chan time.Duration)
	go func() {
		defer close(deadlines)
		for next := time.Duration(0); binary.Read(os.Stdin, binary.BigEndian, &next) == nil; {
			deadlines <- next
		}
	}()
	for deadline := <-deadlines; clock.Boot() < deadline; {
		select {
		case deadline = <-deadlines:
		case <-suspended:
			// No shell knows of this group, so none could resume it or take the terminal back.
			_ = syscall.Kill(0, syscall.SIGCONT)
		case <-time.After(min(watchdogPoll, deadline-clock.Boot())):
		}
	}
	return syscall.Kill(0, syscall.SIGKILL)
}

package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"time"

	"github.com/spf13/cobra"

	"github.com/leaseguard/leaseguard/internal/lockrun"
	"github.com/leaseguard/leaseguard/node/locks/lockclient"
)

// Exit statuses of `lock` itself, after sysexits.h and the shell.
const (
	exitLockBusy      = 75
	exitLockLost      = 69
	exitCannotExecute = 126
	exitNoSuchCommand = 127
)

const releaseTimeout = 2 * time.Second

type lockFlags struct {
	client           clientFlags
	ttl, timeout     time.Duration
	noWait, watchdog bool
}

func lockCommand() *cobra.Command {
	var f lockFlags
	command := &cobra.Command{
		Use:   "lock [flags] NAME -- COMMAND [ARGUMENT...]",
		Short: "Run a command while holding an exclusive lease",
		Long: `Waits for the lease on NAME, runs COMMAND while renewing it, and exits with the command's status.
If the lease cannot be renewed, the command is stopped before it lapses and the status is 69.
The command finds its fencing token in ` + lockrun.TokenVariable + `. The members need --flease.`,
		RunE: func(command *cobra.Command, args []string) error {
			if f.watchdog {
				return lockrun.Watchdog()
			}
			if len(args) < 2 || command.ArgsLenAtDash() != 1 {
				return errors.New("usage: " + command.UseLine())
			}
			return f.run(command.Context(), args[0], exec.Command(args[1], args[2:]...))
		},
	}
	flags := command.Flags()
	f.client.register(flags)
	flags.DurationVar(&f.ttl, "ttl", 5*time.Second, "length of the lease, from 100ms to 10s")
	flags.DurationVar(&f.timeout, "timeout", 0, "exit 75 if the lease is not had in this time (default: wait for ever)")
	flags.BoolVar(&f.noWait, "no-wait", false, "exit 75 at once if another holds the lease")
	flags.BoolVar(&f.watchdog, "watchdog", false, "run as the watchdog of another lock command")
	flags.Lookup("watchdog").Hidden = true
	return command
}

func (f *lockFlags) run(ctx context.Context, name string, command *exec.Cmd) error {
	if _, err := exec.LookPath(command.Args[0]); errors.Is(err, exec.ErrNotFound) || errors.Is(err, fs.ErrNotExist) {
		return exitError{exitNoSuchCommand, err}
	} else if err != nil {
		return exitError{exitCannotExecute, err}
	}
	endpoints, security, err := f.client.resolve()
	if err != nil {
		return err
	}
	client, err := lockclient.Dial(endpoints, security)
	if err != nil {
		return err
	}
	defer client.Close()
	group, err := startWatchdog()
	if err != nil {
		return fmt.Errorf("start the watchdog: %w", err)
	}
	defer group.Kill()
	lease, err := f.acquire(ctx, client, name)
	if err != nil {
		return err
	}
	status, err := lockrun.Job{Lease: lease, TTL: f.ttl, Command: command, Group: group}.Run(ctx)
	releasing, cancel := context.WithTimeout(context.WithoutCancel(ctx), releaseTimeout)
	defer cancel()
	_ = lease.Release(releasing) // If this fails, the lease runs out.
	switch {
	case errors.Is(err, lockclient.ErrLost):
		return exitError{exitLockLost, fmt.Errorf("stopped the command: %w", err)}
	case err != nil || status == 0:
		return err
	}
	return exitError{code: status}
}

func startWatchdog() (*lockrun.Group, error) {
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	return lockrun.StartGroup(exec.Command(self, "lock", "--watchdog"))
}

func (f *lockFlags) acquire(ctx context.Context, client *lockclient.Client, name string) (*lockclient.Lease, error) {
	if f.timeout < 0 {
		return nil, fmt.Errorf("--timeout is %v, and must not be negative", f.timeout)
	}
	if f.timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, f.timeout)
		defer cancel()
	}
	acquire := client.Acquire
	if f.noWait {
		acquire = client.TryAcquire
	}
	lease, err := acquire(ctx, name, f.ttl)
	if errors.Is(err, context.DeadlineExceeded) {
		return nil, exitError{exitLockBusy, fmt.Errorf("no lease within %v: %w", f.timeout, err)}
	} else if errors.Is(err, lockclient.ErrHeld) {
		return nil, exitError{exitLockBusy, err}
	}
	return lease, err
}

//go:build linux

package chaos

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"

	"github.com/leaseguard/leaseguard/node/admin"
)

// member is one place in the cluster, across restarts and wipes. Only the round's goroutine changes it.
type member struct {
	settings
	conditions conditions
	volume     *volume
	logFile    string
	// wanted is false for a member that should not be in the cluster. It runs, and has clients, all the same.
	wanted bool
	fail   func(error)

	client  *clientv3.Client
	admin   admin.AdminClient
	process atomic.Pointer[process]
}

// process is one run of a member.
type process struct {
	*os.Process
	input          io.Writer
	exited         chan struct{}
	paused, doomed atomic.Bool
	paths          map[string]int // its reads, when last counted
}

func (m *member) connect() (err error) {
	// gRPC would back off for seconds, and so spare a member that has just restarted.
	eager := grpc.WithConnectParams(grpc.ConnectParams{
		Backoff: backoff.Config{BaseDelay: 20 * time.Millisecond, Multiplier: 1}, MinConnectTimeout: patience,
	})
	m.client, err = clientv3.New(clientv3.Config{Endpoints: []string{m.Client}, Logger: zap.NewNop(), DialOptions: []grpc.DialOption{eager}})
	if err == nil {
		m.admin = admin.NewAdminClient(m.client.ActiveConnection())
	}
	return err
}

// start does nothing to a member that runs. One that is shutting down is killed first.
func (m *member) start() {
	if p := m.process.Load(); p != nil && !p.doomed.Load() {
		return
	}
	m.kill()
	if err := m.spawn(); err != nil {
		m.fail(fmt.Errorf("starting %s: %w", m.Name, err))
	}
	m.tell()
}

func (m *member) spawn() error {
	log, err := os.OpenFile(m.logFile, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	defer log.Close()
	text, textErr := json.Marshal(m.settings)
	program, programErr := os.Executable()
	cmd := exec.Command(program)
	cmd.Env = append(os.Environ(), memberVariable+"="+string(text), "GOGC=400", "GORACE=halt_on_error=1 atexit_sleep_ms=0")
	cmd.Stderr, cmd.SysProcAttr = log, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	input, inputErr := cmd.StdinPipe()
	if err := errors.Join(textErr, programErr, inputErr); err != nil {
		return err
	}
	if err := cmd.Start(); err != nil {
		return err
	}
	p := &process{Process: cmd.Process, input: input, exited: make(chan struct{}), paths: map[string]int{}}
	m.process.Store(p)
	go func() {
		defer close(p.exited)
		_ = cmd.Wait()
		if cmd.ProcessState.ExitCode() == raceExitCode {
			m.fail(fmt.Errorf("%w: %s", errRace, m.Name))
		} else if !p.doomed.Load() || cmd.ProcessState.ExitCode() > 0 {
			m.fail(fmt.Errorf("%w: %s: %v", errDied, m.Name, cmd.ProcessState))
		}
	}()
	return nil
}

// change changes the host's conditions, which outlast the process.
func (m *member) change(change func(*conditions)) {
	if m.conditions.Out == nil {
		m.conditions.Out, m.conditions.In = map[string]link{}, map[string]link{}
	}
	change(&m.conditions)
	m.tell()
}

func (m *member) tell() {
	if p := m.process.Load(); p != nil {
		_ = json.NewEncoder(p.input).Encode(m.conditions) // If it has died, that is reported.
	}
}

func (m *member) signal(signal syscall.Signal) {
	p := m.process.Load()
	if p == nil {
		return
	}
	if signal == syscall.SIGKILL || signal == syscall.SIGTERM {
		p.doomed.Store(true)
	} else {
		p.paused.Store(signal == syscall.SIGSTOP)
	}
	_ = p.Signal(signal)
}

func (m *member) kill() {
	m.signal(syscall.SIGKILL)
	if p := m.process.Swap(nil); p != nil {
		<-p.exited
	}
}

func (m *member) wipe() {
	m.kill()
	if err := os.RemoveAll(m.DataDir); err != nil {
		m.fail(err)
	}
}

// awake is false for a member that is down, paused or shutting down.
func (m *member) awake() bool {
	p := m.process.Load()
	return p != nil && !p.paused.Load() && !p.doomed.Load()
}

// status is nil if the member does not answer.
func (m *member) status(ctx context.Context) *admin.StatusResponse {
	if !m.awake() {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	status, _ := m.admin.Status(ctx, &admin.StatusRequest{})
	return status
}

// inSnapshot reports whether the member is writing a snapshot, or died while it did.
func (m *member) inSnapshot() bool {
	partial, _ := filepath.Glob(filepath.Join(m.DataDir, "snapshots", "*.tmp"))
	return len(partial) > 0
}

package main

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
)

// member is one process, across its restarts.
type member struct {
	name, dir                 string
	client, peer, http, pprof string
	advertised                string // peer, or the proxy in front of it
	id                        uint64
	// etcd is a client of this member alone.
	etcd *clientv3.Client

	process *os.Process
	exited  chan struct{}
}

func (m *member) logFile() string { return m.dir + ".log" }

func (m *member) start(s *system, all []*member) error {
	log, err := os.OpenFile(m.logFile(), os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	defer log.Close()
	cmd := exec.Command(s.program, s.arguments(m, all)...)
	// etcd reads settings from its environment, and is to run with none.
	cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "ETCD_") })
	cmd.Env = append(cmd.Env, "LEASEGUARD_PPROF="+m.pprof)
	cmd.Stdout, cmd.Stderr = log, log
	if err := cmd.Start(); err != nil {
		return err
	}
	exited := make(chan struct{})
	m.process, m.exited = cmd.Process, exited
	go func() {
		_ = cmd.Wait() // Most members end by a signal.
		close(exited)
	}()
	return nil
}

func (m *member) running() bool {
	select {
	case <-m.exited:
		return false
	default:
		return m.process != nil
	}
}

// end signals the process, and waits for it to exit.
func (m *member) end(ctx context.Context, signal syscall.Signal) error {
	if err := m.process.Signal(signal); err != nil {
		return fmt.Errorf("signalling %s: %w", m.name, err)
	}
	select {
	case <-m.exited:
		return nil
	case <-time.After(patience):
		return fmt.Errorf("%s is still running %v after the signal %q", m.name, patience, signal)
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (m *member) logTail() string {
	log, _ := os.ReadFile(m.logFile())
	return string(log[max(len(log)-2000, 0):])
}

func fetch(ctx context.Context, url string) ([]byte, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return nil, err
	}
	request.Close = true
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err == nil && response.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s: %s: %s", url, response.Status, body)
	}
	return body, err
}

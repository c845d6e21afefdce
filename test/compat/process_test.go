package compat

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"testing"
	"time"
)

// patience bounds every wait. It is far above what an idle machine needs.
const patience = 3 * time.Minute

func testContext(t testing.TB) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), 2*patience)
	t.Cleanup(cancel)
	return ctx
}

func eventually(t testing.TB, what string, condition func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !condition(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("timed out waiting until %s", what)
		}
	}
}

// must returns a function, since a call with two results cannot be one argument among others.
func must[T any](value T, err error) func(testing.TB) T {
	return func(t testing.TB) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return value
	}
}

var (
	firstPort = rand.Int32N(10_000)
	usedPorts atomic.Int32
)

// freeAddress returns a loopback address below the ports that the kernel hands out, so that no outgoing
// connection takes it while its server restarts.
func freeAddress(t testing.TB) string {
	for range 100 {
		address := fmt.Sprint("127.0.0.1:", 10_000+(firstPort+usedPorts.Add(1))%10_000)
		if listener, err := net.Listen("tcp", address); err == nil {
			listener.Close()
			return address
		}
	}
	t.Fatal("no port is free")
	return ""
}

// process is a server that can be stopped and started again. A failed test shows the end of its output.
type process struct {
	name, program string
	args          []string
	// ready is a URL that answers 200 once the server can be used.
	ready  string
	output *os.File
	cmd    *exec.Cmd
	exited chan struct{}
}

func newProcess(t testing.TB, name, program, ready string, args ...string) *process {
	p := &process{name: name, program: program, args: args, ready: ready, output: must(os.Create(filepath.Join(t.TempDir(), name+".log")))(t)}
	t.Cleanup(func() {
		p.stop(syscall.SIGKILL)
		p.output.Close()
		if t.Failed() {
			output := p.log()
			t.Logf("%s:\n%s", name, output[max(len(output)-1500, 0):])
		}
	})
	return p
}

func (p *process) log() string {
	output, _ := os.ReadFile(p.output.Name())
	return string(output)
}

func (p *process) start(t testing.TB) {
	t.Helper()
	cmd, exited := exec.Command(p.program, p.args...), make(chan struct{})
	cmd.Stdout, cmd.Stderr = p.output, p.output
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	p.cmd, p.exited = cmd, exited
	go func() {
		_ = cmd.Wait()
		close(exited)
	}()
}

func (p *process) stop(signal syscall.Signal) {
	if p.cmd != nil {
		_ = p.cmd.Process.Signal(signal)
		<-p.exited
	}
}

func (p *process) await(t testing.TB, what string, condition func() bool) {
	t.Helper()
	eventually(t, p.name+" "+what, func() bool {
		select {
		case <-p.exited:
			t.Fatalf("%s ended: %v", p.name, p.cmd.ProcessState)
		default:
		}
		return condition()
	})
}

func (p *process) awaitReady(t testing.TB) {
	t.Helper()
	p.await(t, "is ready", func() bool { return fetch(p.ready) != nil })
}

// fetch returns the body at a URL, or nil unless it comes with status 200.
func fetch(url string) []byte {
	response, err := (&http.Client{Timeout: patience}).Get(url)
	if err != nil {
		return nil
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err != nil || response.StatusCode != http.StatusOK {
		return nil
	}
	return body
}

// Package testbin gives tests the programs that they run. Each is built on first use, and a
// program that cannot be built fails the test.
package testbin

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"
)

// Root is the top folder of the source tree.
func Root() string {
	_, file, _, _ := runtime.Caller(0)
	return filepath.Join(filepath.Dir(file), "..", "..")
}

// Kubernetes returns a folder that holds etcd, kube-apiserver and kubectl.
func Kubernetes(t testing.TB) string {
	t.Helper()
	return run(t, filepath.Join(Root(), "hack", "kind-node", "programs"))
}

// Tool returns the path of a program pinned under hack/tools, such as "helm" or "etcdctl".
func Tool(t testing.TB, name string) string {
	t.Helper()
	return run(t, filepath.Join(Root(), "hack", "tool"), "--path", name)
}

// Build compiles a main package of this module, such as "./cmd/leaseguard", and returns the path
// of a copy that lasts as long as the test.
func Build(t testing.TB, pkg string) string {
	t.Helper()
	// The go command does not link again while the program in this folder is current.
	shared := filepath.Join(Root(), "bin", "test", filepath.Base(pkg))
	lock, err := lockFile(shared + ".lock")
	if err != nil {
		t.Fatal(err)
	}
	defer lock.Close()
	run(t, "go", "build", "-o", shared, pkg)
	own := filepath.Join(t.TempDir(), filepath.Base(pkg))
	// A file written by this process could be left open in a parallel test's fork, and not run.
	run(t, "cp", shared, own)
	return own
}

func lockFile(path string) (*os.File, error) {
	if err := os.MkdirAll(filepath.Dir(path), 0o750); err != nil {
		return nil, err
	}
	file, err := os.Create(path)
	if err != nil {
		return nil, err
	}
	if err := syscall.Flock(int(file.Fd()), syscall.LOCK_EX); err != nil {
		file.Close()
		return nil, fmt.Errorf("lock %s: %w", path, err)
	}
	return file, nil
}

func run(t testing.TB, program string, args ...string) string {
	t.Helper()
	var stderr bytes.Buffer
	// The test's own context has ended by the time that its cleanups run.
	cmd := exec.CommandContext(context.Background(), program, args...)
	cmd.Dir = Root()
	cmd.Env = append(os.Environ(), "CGO_ENABLED=0")
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v\n%s", cmd, err, &stderr)
	}
	return strings.TrimSpace(string(out))
}

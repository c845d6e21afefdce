//go:build daemons

package clock_test

import (
	"bytes"
	"context"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/leaseguard/leaseguard/leaseguard/clock"
)

func TestRealChrony(t *testing.T) {
	if !isolated(t) {
		return
	}
	remote := connectNamespace(t)
	dir := t.TempDir()
	chronyd := func(name string, directives ...string) []string {
		return append([]string{"chronyd", "-x", "-d", "-u", "root", "bindcmdaddress /", "pidfile " + filepath.Join(dir, name)}, directives...)
	}
	reference := func() func() {
		return daemon(t, append(remote, chronyd("reference", "local stratum 1", "allow 192.0.2.0/24", "cmdport 0")...)...)
	}
	host := run(t, clock.Config{RunDir: dir})
	awaitReason(t, host, "connection refused")

	stopHost := daemon(t, chronyd("host", "server 192.0.2.1 iburst minpoll -2 maxpoll -2", "port 0")...)
	awaitReason(t, host, "not synchronized")
	stopReference := reference()
	awaitBound(t, host, clock.Chrony)

	agent := httptest.NewServer(host)
	defer agent.Close()
	member := run(t, clock.Config{Agent: agent.Listener.Addr().String()})
	awaitBound(t, member, clock.Chrony)

	stopReference()
	awaitReason(t, host, "missed 8 updates")
	awaitReason(t, member, "missed 8 updates")
	reference()
	awaitBound(t, member, clock.Chrony)

	stopHost()
	awaitReason(t, member, "connection refused")
	daemon(t, chronyd("alone", "local stratum 1", "port 0")...)
	awaitReason(t, host, "its own clock")
}

func TestRealPTP(t *testing.T) {
	if !isolated(t) {
		return
	}
	remote := connectNamespace(t)
	dir := t.TempDir()
	ptp4l := func(name string, options ...string) []string {
		return append([]string{
			"ptp4l", "-S", "-m", "-q", "--free_running", "1", "--domainNumber", "7", "--uds_address", filepath.Join(dir, name),
			"--logAnnounceInterval", "-1", "--logSyncInterval", "-3", "--logMinDelayReqInterval", "-3",
		}, options...)
	}
	grandmaster := func(accuracy string) func() {
		return daemon(t, append(remote, ptp4l("grandmaster", "-i", "far", "--priority1", "1", "--clockAccuracy", accuracy)...)...)
	}
	host := run(t, clock.Config{RunDir: dir, PTPDomain: 7})
	awaitReason(t, host, "run ptp4l")

	daemon(t, ptp4l("ptp4l", "-i", "near", "-s")...)
	awaitReason(t, host, "follows no grandmaster")
	awaitReason(t, run(t, clock.Config{RunDir: dir, Source: clock.PTP}), "check that ptp4l runs in domain 0")

	stop := grandmaster("0x29")
	if bound := awaitBound(t, host, clock.PTP); bound < time.Millisecond {
		t.Errorf("the bound, %v, leaves out the grandmaster's accuracy of 1ms", bound)
	}
	awaitBound(t, run(t, clock.Config{Source: clock.PTP, PTPSocket: filepath.Join(dir, "ptp4l"), PTPDomain: 7}), clock.PTP)
	stop()
	awaitReason(t, host, "check the grandmaster")
	grandmaster("0xFE")
	awaitReason(t, host, "does not state its accuracy")
}

// isolated runs the test again in new network, mount and PID namespaces, and returns true only there.
// Neither the test nor its daemons have the capability to set the clock, and none outlives it.
func isolated(t *testing.T) bool {
	const marker = "LEASEGUARD_TEST_ISOLATED"
	if os.Getenv(marker) != "" && os.Getpid() == 1 {
		// The daemons also leave files in /run, so they get one of their own.
		if err := syscall.Mount("tmpfs", "/run", "tmpfs", 0, ""); err != nil {
			t.Fatal(err)
		}
		return true
	}
	t.Parallel()
	test := exec.CommandContext(t.Context(), "setpriv", "--bounding-set", "-sys_time", "--inh-caps", "-sys_time",
		"unshare", "--net", "--pid", "--kill-child", "--mount-proc", os.Args[0], "-test.v", "-test.run=^"+t.Name()+"$")
	test.Env = append(os.Environ(), marker+"=1")
	test.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	output, err := test.CombinedOutput()
	t.Logf("%s", output)
	if err != nil || !bytes.Contains(output, []byte("--- PASS: "+t.Name())) {
		t.Fatalf("the test failed in its namespace (it needs root, chrony, linuxptp and iproute2): %v", err)
	}
	return false
}

// connectNamespace joins the interface "near" to "far" in a new network namespace. It returns the
// words that run a command there.
func connectNamespace(t *testing.T) []string {
	holder := exec.CommandContext(t.Context(), "sleep", "infinity")
	holder.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET}
	if err := holder.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = holder.Wait() })
	pid := strconv.Itoa(holder.Process.Pid)
	remote := "nsenter --net --target " + pid
	for _, line := range []string{
		"ip link set lo up",
		"ip link add near type veth peer name far netns " + pid,
		"ip address add 192.0.2.2/24 dev near",
		"ip link set near up",
		remote + " ip address add 192.0.2.1/24 dev far",
		remote + " ip link set far up",
	} {
		words := strings.Fields(line)
		if output, err := exec.Command(words[0], words[1:]...).CombinedOutput(); err != nil {
			t.Fatalf("%s: %v: %s", line, err, output)
		}
	}
	return strings.Fields(remote)
}

func daemon(t *testing.T, words ...string) (stop func()) {
	var output bytes.Buffer
	command := exec.Command(words[0], words[1:]...)
	command.Stdout, command.Stderr = &output, &output
	if err := command.Start(); err != nil {
		t.Fatal(err)
	}
	stop = sync.OnceFunc(func() {
		_ = command.Process.Signal(syscall.SIGTERM)
		_ = command.Wait()
	})
	t.Cleanup(func() {
		stop()
		if t.Failed() {
			t.Logf("%s:\n%s", words, &output)
		}
	})
	return stop
}

func run(t *testing.T, config clock.Config) *clock.Monitor {
	monitor, err := clock.NewMonitor(config)
	if err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() { monitor.Run(ctx) })
	t.Cleanup(func() { cancel(); running.Wait() })
	return monitor
}

func await(t *testing.T, monitor *clock.Monitor, what string, reached func(clock.Status) bool) clock.Status {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(20 * time.Millisecond) {
		status := monitor.Status()
		if reached(status) {
			t.Logf("%+v", status)
			return status
		}
		if time.Now().After(deadline) {
			t.Fatalf("waited for %s, and the status is %+v", what, status)
		}
	}
}

func awaitReason(t *testing.T, monitor *clock.Monitor, reason string) {
	t.Helper()
	await(t, monitor, reason, func(s clock.Status) bool { return !s.Bounded && strings.Contains(s.Reason, reason) })
}

// awaitBound waits for a tight bound, which is due because both ends share one real clock.
func awaitBound(t *testing.T, monitor *clock.Monitor, source clock.Source) time.Duration {
	t.Helper()
	return await(t, monitor, "a bound from "+string(source), func(s clock.Status) bool {
		return s.Bounded && s.Source == source && s.Bound > 0 && s.Bound < 10*time.Millisecond
	}).Bound
}

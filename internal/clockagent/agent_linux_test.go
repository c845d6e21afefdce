package clockagent

import (
	"context"
	"encoding/binary"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/leaseguard/leaseguard/leaseguard/clock"
)

// writeSegment writes a ClockBound segment with a bound of 2 s that neither grows nor expires.
func writeSegment(t *testing.T, path string) {
	segment := make([]byte, 80)
	order := binary.NativeEndian
	order.PutUint32(segment, 0x414D5A4E)
	order.PutUint32(segment[4:], 0x43420200)
	order.PutUint32(segment[8:], 80)
	order.PutUint16(segment[12:], 2)
	order.PutUint16(segment[14:], 2)
	order.PutUint64(segment[32:], 1<<31)
	order.PutUint64(segment[48:], 2e9)
	order.PutUint32(segment[68:], 1)
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(path, segment, 0o600); err != nil {
		t.Fatal(err)
	}
}

func awaitPage(t *testing.T, url, want string) string {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(20 * time.Millisecond) {
		response, err := http.Get(url)
		if err != nil {
			t.Fatal(err)
		}
		body, err := io.ReadAll(response.Body)
		response.Body.Close()
		if response.StatusCode == http.StatusOK && strings.Contains(string(body), want) {
			return string(body)
		}
		if time.Now().After(deadline) {
			t.Fatalf("%s lacks %q: %v\n%s", url, want, err, body)
		}
	}
}

func TestAgentFollowsItsSource(t *testing.T) {
	dir := t.TempDir()
	segment := filepath.Join(dir, "clockbound", "shm0")
	writeSegment(t, segment)
	monitor, err := clock.NewMonitor(clock.Config{Source: clock.ClockBound, RunDir: dir})
	if err != nil {
		t.Fatal(err)
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	address := listener.Addr().String()
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	served := make(chan error, 1)
	go func() { served <- Serve(ctx, listener, monitor) }()

	if status, err := clock.AskAgent(ctx, address); err != nil || !status.Bounded || status.Source != clock.ClockBound {
		t.Errorf("the first answer is %+v, %v, want a bound", status, err)
	}
	awaitPage(t, "http://"+address+"/metrics", "bounded 1\n")
	awaitPage(t, "http://"+address+"/metrics", `leaseguard_clock_agent_error_seconds{source="clockbound"} 2`)

	if err := os.Remove(segment); err != nil {
		t.Fatal(err)
	}
	if page := awaitPage(t, "http://"+address+"/metrics", "bounded 0\n"); strings.Contains(page, "agent_error_seconds") {
		t.Errorf("the metrics show a bound that is gone:\n%s", page)
	}
	awaitPage(t, "http://"+address+"/livez", "ok")

	stop()
	if err := <-served; err != nil {
		t.Error(err)
	}
}

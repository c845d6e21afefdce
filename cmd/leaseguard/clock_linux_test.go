package main

import (
	"bytes"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"
	"time"
)

func checkClock(t *testing.T, args ...string) (string, error) {
	var out bytes.Buffer
	root := rootCommand()
	root.SetOut(&out)
	root.SetArgs(append([]string{"clock", "check"}, args...))
	err := root.ExecuteContext(t.Context())
	return out.String(), err
}

func TestClockCheckPrintsTheBound(t *testing.T) {
	bootID, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if err != nil {
		t.Fatal(err)
	}
	agent := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintf(w, `{"bootID":%q,"wall":%d,"source":"ptp","bound":2000000000,"validFor":5000000000}`, bytes.TrimSpace(bootID), time.Now().UnixNano())
	}))
	defer agent.Close()
	address := agent.Listener.Addr().String()
	if out, err := checkClock(t, "--agent", address); err != nil || !strings.HasPrefix(out, "source: ptp\nbound:  2") {
		t.Errorf("got %q, %v", out, err)
	}
	if _, err := checkClock(t, "--agent", address, "--max-error", "1s"); err == nil || !strings.Contains(err.Error(), "above the limit of 1s") {
		t.Errorf("with a limit, got %v", err)
	}
}

func TestClockCheckSaysWhatToDoForEachSource(t *testing.T) {
	silent, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer silent.Close()
	_, err = checkClock(t, "--run-dir", t.TempDir(), "--chrony-address", silent.LocalAddr().String())
	for _, want := range []string{"\n  clockbound: ", "run the ClockBound daemon", "\n  ptp: ", "run ptp4l", "\n  chrony: ", "run chronyd"} {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

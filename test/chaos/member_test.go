//go:build linux

package chaos

import (
	"encoding/json"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"syscall"
	"testing"

	"github.com/leaseguard/leaseguard/node"
)

// memberVariable holds a member's settings, and makes the test program run as that member.
const memberVariable = "LEASEGUARD_CHAOS_MEMBER"

// settings are the parts of node.Config that differ between members and rounds.
type settings struct {
	Name, DataDir      string
	Client, Peer, HTTP string
	Founders           []node.Founder
	Protocol           protocol
}

func TestMain(m *testing.M) {
	text := os.Getenv(memberVariable)
	if text == "" {
		os.Exit(m.Run())
	}
	if err := runMember(text); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

// runMember is `leaseguard node` on a host whose conditions arrive on standard input.
func runMember(text string) error {
	terminated := make(chan os.Signal, 1)
	signal.Notify(terminated, syscall.SIGTERM)
	var s settings
	if err := json.Unmarshal([]byte(text), &s); err != nil {
		return err
	}
	h, input := newHost(), json.NewDecoder(os.Stdin)
	if err := h.receive(input); err != nil {
		return err
	}
	failed := make(chan error, 1)
	go func() {
		for {
			if err := h.receive(input); err != nil {
				failed <- err
				return
			}
		}
	}()

	p := s.Protocol
	member, err := node.Start(node.Config{
		Name: s.Name, DataDir: s.DataDir, InitialCluster: s.Founders, ListenClient: s.Client, ListenPeer: s.Peer, ListenHTTP: s.HTTP,
		Reads: p.Reads, LeaseDuration: p.Lease, ElectionTimeout: p.Election, ClockMode: p.Clock, SnapshotCount: snapshotCount,
		Logger: slog.New(slog.NewTextHandler(os.Stderr, nil)), Host: h.hooks(s.DataDir),
	})
	if err != nil {
		return err
	}
	select {
	case <-terminated:
		return member.Stop()
	case <-member.Done():
		return member.Wait()
	case err := <-failed:
		return err
	}
}

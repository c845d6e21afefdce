package locks_test

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/leaseguard/leaseguard/node/admin"
	"github.com/leaseguard/leaseguard/node/nodetest"
)

// TestRealMembers uses one cluster for everything, since each start costs Flease's whole wait.
func TestRealMembers(t *testing.T) {
	c := cluster{secure: true}
	c.start(t)

	var running sync.WaitGroup
	for name, test := range map[string]func(*testing.T){
		"status and arguments":               c.testStatusAndArguments,
		"commands take turns":                c.testCommandsTakeTurns,
		"renewal and signals":                c.testRenewalAndSignals,
		"command ends with lock":             c.testCommandEndsWithLock,
		"command ends while lock is stopped": c.testCommandEndsWhileLockIsStopped,
		"terminal":                           c.testTerminal,
		"no certificate":                     c.testNoCertificate,
	} {
		running.Go(func() { t.Run(name, test) })
	}
	running.Wait()

	leader, id := c.leader(t)
	t.Run("leader killed", func(t *testing.T) { c.testLeaderKilled(t, leader) })
	t.Run("membership change", func(t *testing.T) { c.testMembershipChange(t, (leader+1)%3, id) })
}

func (c *cluster) admin(t *testing.T, member int) *admin.Client {
	client := must(admin.Dial(c.endpoints[member], c.adminTLS))
	t.Cleanup(func() { client.Close() })
	return client
}

func (c *cluster) leader(t *testing.T) (member int, id uint64) {
	clients := []*admin.Client{c.admin(t, 0), c.admin(t, 1), c.admin(t, 2)}
	nodetest.Await(t, "a leader", func() bool {
		member = (member + 1) % len(clients)
		status, _ := clients[member].Status(t.Context(), &admin.StatusRequest{})
		id = status.GetId()
		return status.GetRole() == admin.Role_ROLE_LEADER
	})
	return member, id
}

func (c *cluster) testNoCertificate(t *testing.T) {
	anonymous := cluster{endpoints: c.endpoints, clientTLS: c.clientTLS.Clone()}
	anonymous.clientTLS.Certificates = nil
	if _, err := anonymous.dial(t).TryAcquire(t.Context(), "anonymous", time.Second); err == nil {
		t.Error("a client with no certificate got a lease")
	}
}

func (c *cluster) testLeaderKilled(t *testing.T, leader int) {
	ctx, cancel := context.WithTimeout(t.Context(), nodetest.Patience)
	var running sync.WaitGroup
	defer running.Wait()
	defer cancel()
	const ttl = 10 * time.Second
	held := must(c.dial(t).Acquire(ctx, "throughout", ttl))
	var grants atomic.Int64
	// Each client starts at a member of its own choosing, so some lose the one that they are using.
	for worker := range 8 {
		client := c.dial(t)
		running.Go(func() {
			for last := uint64(0); ctx.Err() == nil; grants.Add(1) {
				lease, err := client.TryAcquire(ctx, fmt.Sprint("worker ", worker), ttl)
				if err == nil && lease.Token() <= last {
					err = errors.New("the token did not rise")
				} else if err == nil {
					last, err = lease.Token(), lease.Release(ctx)
				}
				if err != nil && ctx.Err() == nil {
					t.Errorf("after %d grants: %v", grants.Load(), err)
					cancel()
				}
			}
		})
	}
	nodetest.Await(t, "leases", func() bool { return grants.Load() > 100 || ctx.Err() != nil })
	if err := errors.Join(held.Renew(ctx), c.members[leader].Kill()); err != nil {
		t.Fatal(err)
	}
	before := grants.Load()
	nodetest.Await(t, "more leases", func() bool { return grants.Load() > before+300 || ctx.Err() != nil })
	if err := held.Renew(ctx); err != nil {
		t.Errorf("a lease did not outlive the leader: %v", err)
	}
}

func (c *cluster) testMembershipChange(t *testing.T, survivor int, dead uint64) {
	// The file lock shows that the first command is gone before the second starts.
	file := filepath.Join(t.TempDir(), "file")
	// A flock that forked would die of the SIGTERM, and the shell would be killed as its leftover before it could print.
	l := c.lock(t, "change", "--", "flock", "--no-fork", file, "sh", "-c", stubborn)
	l.line()
	client := c.admin(t, survivor)
	nodetest.Await(t, "the dead member to be removed", func() bool {
		_, err := client.Remove(t.Context(), &admin.MemberRequest{Id: dead})
		return err == nil
	})
	next := c.lock(t, "change", "--", "flock", "--nonblock", file, "true")
	if output := l.rest(); !strings.Contains(output, "terminated") {
		t.Errorf("the command printed %q, so it got no SIGTERM before it was killed", output)
	}
	l.exits(69, "could not be renewed in time")
	next.exits(0, "")
}

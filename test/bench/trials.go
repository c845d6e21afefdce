package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"golang.org/x/sync/errgroup"

	"github.com/leaseguard/leaseguard/internal/bench"
)

const (
	manyClients = 256
	distance    = 5 * time.Millisecond
	// A probe gives a request up quickly after a kill, since etcd never answers one that it sent to a dead leader.
	killTimeout = 50 * time.Millisecond
	// In a planned change, a request that takes longer than this has failed.
	plannedTimeout = time.Second

	handoffsPerRound, killsPerRound = 8, 2
	leaseSlices                     = 8
)

// stage says which trials share a cluster.
type stage int

const (
	steady stage = iota
	distant
	failover
	stages
)

// trial is one thing to do to a cluster. It gives samples for one or more rows.
type trial struct {
	name  string
	stage stage
	run   func(*turn, context.Context) error
}

func (t trial) String() string { return t.name }

var trials = []trial{
	loadTrial("reads", steady, bench.Load{Clients: manyClients}, false),
	loadTrial("read-latency", steady, bench.Load{Clients: 1}, false),
	{"lease-cost", steady, (*turn).leaseCost},
	loadTrial("spread-reads", steady, bench.Load{Clients: manyClients}, true),
	loadTrial("write-latency", steady, bench.Load{Clients: 1, Writes: 1}, false),
	loadTrial("mixed", steady, bench.Load{Clients: manyClients, Writes: 1.0 / 3}, false),
	loadTrial("spread-mixed", steady, bench.Load{Clients: manyClients, Writes: 1.0 / 3}, true),
	loadTrial("writes", steady, bench.Load{Clients: manyClients, Writes: 1}, false),
	loadTrial("spread-writes", steady, bench.Load{Clients: manyClients, Writes: 1}, true),
	loadTrial("distant", distant, bench.Load{Clients: 1}, false),
	{"handoff", failover, (*turn).handoff},
	{"sigterm", failover, (*turn).terminate},
	{"kill", failover, (*turn).kill},
}

// turn is one system's cluster in one round.
type turn struct {
	*cluster
	span     time.Duration
	profiles string // a folder, or empty
	record   func(row string, sample float64, note string)
}

// loadTrial samples the median latency of one client, or the throughput of many.
func loadTrial(name string, stage stage, load bench.Load, spread bool) trial {
	return trial{name, stage, func(t *turn, ctx context.Context) error {
		leader, err := t.leader(ctx)
		if err != nil {
			return err
		}
		client := leader.etcd
		if spread {
			if client, err = t.connect(ctx, t.members); err != nil {
				return err
			}
			defer client.Close()
		}
		if _, err := t.send(ctx, client, load, t.span/5); err != nil {
			return err
		}
		var profile errgroup.Group
		profile.Go(func() error { return t.profile(ctx, leader, name) })
		before := t.cpuTimes(leader)
		s, err := t.send(ctx, client, load, t.span)
		note := fmt.Sprintf("p99 %.2f ms%s", s.P99, t.cpuTimes(leader).perRequest(before, s.Succeeded))
		if profileErr := profile.Wait(); err != nil || profileErr != nil {
			return errors.Join(err, profileErr)
		}
		t.record(name, figureOf(load, s), note)
		return nil
	}}
}

func figureOf(load bench.Load, s bench.Summary) float64 {
	if load.Clients == 1 {
		return s.P50
	}
	return s.PerSecond
}

// send fails if any request does, since nothing is wrong with the cluster.
func (t *turn) send(ctx context.Context, client *clientv3.Client, load bench.Load, span time.Duration) (bench.Summary, error) {
	load.Duration, load.Timeout = span, patience
	result, err := bench.Run(ctx, load, t.keys, client)
	if result.All.Failed > 0 {
		err = fmt.Errorf("requests failed: %v", result.Errors)
	}
	return result.All, cmp.Or(ctx.Err(), err)
}

// profile saves a CPU profile of our leader, for the whole seconds of one span.
func (t *turn) profile(ctx context.Context, leader *member, name string) error {
	if t.profiles == "" || t.system.name != ours {
		return nil
	}
	profile, err := fetch(ctx, fmt.Sprintf("http://%s/debug/pprof/profile?seconds=%d", leader.pprof, max(t.span/time.Second, 1)))
	if err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(t.profiles, name+".pprof"), profile, 0o644)
}

// leaseCost looks for a small difference, so it takes the two kinds of read in short turns.
// Each has a warm-up, since the lease lapses during a turn of serializable reads.
func (t *turn) leaseCost(ctx context.Context) error {
	leader, err := t.leader(ctx)
	if err != nil {
		return err
	}
	for _, clients := range []int{1, manyClients} {
		sums := map[bool]float64{}
		for i := range 2 * leaseSlices {
			load := bench.Load{Clients: clients, Serializable: i%4 == 1 || i%4 == 2, Warmup: t.span / 50}
			s, err := t.send(ctx, leader.etcd, load, t.span/leaseSlices)
			if err != nil {
				return err
			}
			sums[load.Serializable] += figureOf(load, s)
		}
		if clients == 1 {
			t.record("lease-latency", sums[false]/sums[true], "")
		} else {
			t.record("lease-cost", sums[true]/sums[false], "")
		}
	}
	return nil
}

func clientsOf(members []*member) (clients []*clientv3.Client) {
	for _, m := range members {
		clients = append(clients, m.etcd)
	}
	return clients
}

func (t *turn) handoff(ctx context.Context) error {
	for i := range handoffsPerRound {
		leader, err := t.leader(ctx)
		if err != nil {
			return err
		}
		o, err := t.watch(ctx, clientsOf(t.members), plannedTimeout, func() error {
			ctx, cancel := context.WithTimeout(ctx, patience)
			defer cancel()
			_, err := leader.etcd.MoveLeader(ctx, t.others(leader)[i%2].id)
			return err
		})
		if err != nil {
			return err
		}
		t.record("handoff-write", bench.Milliseconds(o.withoutWrite), "")
		t.record("handoff-failed", float64(o.failed), "")
	}
	return nil
}

// terminate uses a client of all three members, which has to leave the one that stops.
func (t *turn) terminate(ctx context.Context) error {
	leader, err := t.leader(ctx)
	if err != nil {
		return err
	}
	client, err := t.connect(ctx, t.members)
	if err != nil {
		return err
	}
	defer client.Close()
	o, err := t.watch(ctx, []*clientv3.Client{client, client, client}, plannedTimeout, func() error { return leader.end(ctx, syscall.SIGTERM) })
	if err != nil {
		return err
	}
	t.record("sigterm-failed", float64(o.failed), fmt.Sprintf("%.1f ms without a write", bench.Milliseconds(o.withoutWrite)))
	return nil
}

func (t *turn) kill(ctx context.Context) error {
	for range killsPerRound {
		if err := t.revive(ctx); err != nil {
			return err
		}
		leader, err := t.leader(ctx)
		if err != nil {
			return err
		}
		o, err := t.watch(ctx, clientsOf(t.others(leader)), killTimeout, func() error { return leader.end(ctx, syscall.SIGKILL) })
		if err != nil {
			return err
		}
		t.record("kill-read", bench.Milliseconds(o.withoutRead), "")
		t.record("kill-write", bench.Milliseconds(o.withoutWrite), "")
	}
	return nil
}

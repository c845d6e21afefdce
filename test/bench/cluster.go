package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/leaseguard/leaseguard/internal/bench"
	"github.com/leaseguard/leaseguard/internal/wait"
)

const (
	keyCount   = 1000
	valueBytes = 1 << 10
	patience   = time.Minute
)

// cluster is three new members on loopback, with the keys written.
type cluster struct {
	system  *system
	dir     string
	members []*member
	proxies []*proxy
	keys    *bench.Keys
}

// withCluster runs use on a cluster that lasts for the call. With a delay, a proxy stands before each peer port.
func withCluster(ctx context.Context, s *system, delay time.Duration, use func(*cluster) error) (err error) {
	c := &cluster{system: s}
	if c.dir, err = os.MkdirTemp("", "leaseguard-bench-"); err != nil {
		return err
	}
	defer c.close()
	if err = c.start(ctx, delay); err == nil {
		err = use(c)
	}
	if err != nil && ctx.Err() == nil {
		for _, m := range c.members {
			err = fmt.Errorf("%w\n\nThe end of %s's log:\n%s", err, m.name, m.logTail())
		}
	}
	return err
}

func (c *cluster) start(ctx context.Context, delay time.Duration) error {
	addresses, err := freeAddresses(15)
	if err != nil {
		return err
	}
	for a := range slices.Chunk(addresses, 5) {
		name := fmt.Sprint("n", len(c.members))
		m := &member{name: name, dir: filepath.Join(c.dir, name), client: a[0], peer: a[1], advertised: a[1], http: a[2], pprof: a[3]}
		c.members = append(c.members, m)
		if delay > 0 {
			p, err := startProxy(a[4], m.peer, delay)
			if err != nil {
				return err
			}
			m.advertised, c.proxies = a[4], append(c.proxies, p)
		}
	}
	if err := c.revive(ctx); err != nil {
		return err
	}
	leader, err := c.leader(ctx)
	if err != nil {
		return err
	}
	if c.keys, err = bench.NewKeys(bench.DefaultPrefix, keyCount, valueBytes); err != nil {
		return err
	}
	return c.keys.Fill(ctx, leader.etcd, patience)
}

// warmUp takes a new cluster past the first touch of its memory, which a virtual machine makes dear.
func (c *cluster) warmUp(ctx context.Context, span time.Duration) error {
	leader, err := c.leader(ctx)
	if err != nil {
		return err
	}
	_, err = bench.Run(ctx, bench.Load{Clients: manyClients, Writes: 1.0 / 3, Duration: span, Timeout: patience}, c.keys, leader.etcd)
	return err
}

// revive starts the members that are not running, and waits until all serve.
func (c *cluster) revive(ctx context.Context) error {
	var started []*member
	for _, m := range c.members {
		if !m.running() {
			if err := m.start(c.system, c.members); err != nil {
				return err
			}
			started = append(started, m)
		}
	}
	for _, m := range started {
		err := await(ctx, m.name+" to be ready", func(ctx context.Context) error {
			_, err := fetch(ctx, c.system.ready(m))
			return err
		})
		if err != nil {
			return err
		}
		if m.etcd != nil { // A new client has no reconnection to wait for.
			_ = m.etcd.Close()
		}
		if m.etcd, err = bench.Connect(nil, m.client); err != nil {
			return err
		}
	}
	return nil
}

// leader returns the member that all three name, once it has answered a write.
func (c *cluster) leader(ctx context.Context) (leader *member, err error) {
	err = await(ctx, "a leader", func(ctx context.Context) error {
		var named []uint64
		for _, m := range c.members {
			status, err := pb.NewMaintenanceClient(m.etcd.ActiveConnection()).Status(ctx, &pb.StatusRequest{})
			if err != nil {
				return err
			}
			m.id, named = status.Header.MemberId, append(named, status.Leader)
		}
		i := slices.IndexFunc(c.members, func(m *member) bool { return m.id == named[0] })
		if i < 0 || len(slices.Compact(named)) != 1 {
			return errors.New("the members do not agree on one")
		}
		leader = c.members[i]
		_, err := leader.etcd.Put(ctx, bench.DefaultPrefix+"leader", leader.name)
		return err
	})
	return leader, err
}

func (c *cluster) others(but *member) []*member {
	return slices.DeleteFunc(slices.Clone(c.members), func(m *member) bool { return m == but })
}

// connect returns one stock client that spreads its requests over members, and is connected to them all.
func (c *cluster) connect(ctx context.Context, members []*member) (*clientv3.Client, error) {
	var endpoints []string
	for _, m := range members {
		endpoints = append(endpoints, m.client)
	}
	client, err := bench.Connect(nil, endpoints...)
	if err != nil {
		return nil, err
	}
	answered := map[uint64]bool{}
	err = await(ctx, "a connection to each member", func(ctx context.Context) error {
		for range members {
			response, err := client.Get(ctx, bench.DefaultPrefix)
			if err != nil {
				return err
			}
			answered[response.Header.MemberId] = true
		}
		if len(answered) < len(members) {
			return fmt.Errorf("%d of %d have answered", len(answered), len(members))
		}
		return nil
	})
	if err != nil {
		return nil, errors.Join(err, client.Close())
	}
	return client, nil
}

func (c *cluster) close() {
	for _, m := range c.members {
		if m.etcd != nil {
			_ = m.etcd.Close()
		}
		if m.running() {
			_ = m.process.Kill()
			<-m.exited
		}
	}
	for _, p := range c.proxies {
		p.close()
	}
	_ = os.RemoveAll(c.dir)
}

// await repeats try until it succeeds, and otherwise returns its last error.
func await(ctx context.Context, what string, try func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	for {
		attempt, done := context.WithTimeout(ctx, 5*time.Second)
		err := try(attempt)
		done()
		if err == nil {
			return nil
		}
		if !wait.Sleep(ctx, 20*time.Millisecond) {
			return fmt.Errorf("waiting for %s: %w", what, err)
		}
	}
}

// freeAddresses are on one loopback host. On Linux that host is new, so nothing else takes a port while its member is down.
func freeAddresses(n int) (addresses []string, err error) {
	host := "127.0.0.1"
	if runtime.GOOS == "linux" {
		host = fmt.Sprintf("127.%d.%d.%d", 1+rand.IntN(250), rand.IntN(250), 2+rand.IntN(250))
	}
	for range n {
		listener, err := net.Listen("tcp", host+":0")
		if err != nil {
			return nil, err
		}
		defer listener.Close()
		addresses = append(addresses, listener.Addr().String())
	}
	return addresses, nil
}

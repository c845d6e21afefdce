package locks_test

import (
	"context"
	"fmt"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/client/v3/concurrency"

	"github.com/leaseguard/leaseguard/internal/testbin"
	"github.com/leaseguard/leaseguard/node/nodetest"
)

func startEtcd(b *testing.B) *clientv3.Client {
	program, addresses := filepath.Join(testbin.Kubernetes(b), "etcd"), nodetest.FreeAddresses(b, 6)
	peers := fmt.Sprintf("n0=http://%s,n1=http://%s,n2=http://%s", addresses[3], addresses[4], addresses[5])
	for i := range 3 {
		client, peer := "http://"+addresses[i], "http://"+addresses[3+i]
		start(b, program, "--name", fmt.Sprint("n", i), "--data-dir", b.TempDir(), "--initial-cluster", peers, "--log-level", "error",
			"--listen-client-urls", client, "--advertise-client-urls", client, "--listen-peer-urls", peer, "--initial-advertise-peer-urls", peer)
	}
	client := must(clientv3.New(clientv3.Config{Endpoints: addresses[:3]}))
	b.Cleanup(func() { client.Close() })
	nodetest.Await(b, "etcd to have a leader", func() bool {
		ctx, cancel := context.WithTimeout(b.Context(), 10*time.Second)
		defer cancel()
		_, err := client.Get(ctx, "first")
		return err == nil
	})
	return client
}

// cycle takes a lock and releases it.
type cycle func(context.Context) error

// tally is how many cycles were done in how long.
type tally struct {
	cycles atomic.Int64
	time   time.Duration
}

func (t *tally) measure(b *testing.B, workers []cycle) {
	var running sync.WaitGroup
	began := time.Now()
	for _, cycle := range workers {
		running.Go(func() {
			for time.Since(began) < time.Second {
				if err := cycle(b.Context()); err != nil {
					b.Error(err)
					return
				}
				t.cycles.Add(1)
			}
		})
	}
	running.Wait()
	t.time += time.Since(began)
}

func (t *tally) rate() float64 { return float64(t.cycles.Load()) / t.time.Seconds() }

// BenchmarkAgainstEtcd gives each system one second in each iteration, so both meet the same noise.
// etcd's sessions are made beforehand.
func BenchmarkAgainstEtcd(b *testing.B) {
	var c cluster
	c.start(b)
	flease, etcd := c.dial(b), startEtcd(b)
	for _, load := range []struct{ workers, names int }{{1, 1}, {64, 64}, {8, 1}} {
		b.Run(fmt.Sprintf("workers=%d/names=%d", load.workers, load.names), func(b *testing.B) {
			var ours, theirs []cycle
			for worker := range load.workers {
				name := fmt.Sprint("/lock/", worker%load.names)
				ours = append(ours, func(ctx context.Context) error {
					lease, err := flease.Acquire(ctx, name, 5*time.Second)
					if err != nil {
						return err
					}
					return lease.Release(ctx)
				})
				session := must(concurrency.NewSession(etcd))
				b.Cleanup(func() { session.Close() })
				mutex := concurrency.NewMutex(session, name)
				theirs = append(theirs, func(ctx context.Context) error {
					if err := mutex.Lock(ctx); err != nil {
						return err
					}
					return mutex.Unlock(ctx)
				})
			}
			var our, their tally
			for b.Loop() {
				our.measure(b, ours)
				their.measure(b, theirs)
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(our.rate(), "flease/s")
			b.ReportMetric(their.rate(), "etcd/s")
			b.ReportMetric(our.rate()/their.rate(), "ratio")
		})
	}
}

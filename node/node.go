// Package node is one member of a cluster: a store under the lease rules, and the ports that serve it.
//
// It is not a stable API: it serves this module's programs.
package node

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"

	"github.com/leaseguard/leaseguard/internal/certs"
	"github.com/leaseguard/leaseguard/internal/version"
	"github.com/leaseguard/leaseguard/internal/wait"
	"github.com/leaseguard/leaseguard/node/admin"
	"github.com/leaseguard/leaseguard/node/datadir"
	"github.com/leaseguard/leaseguard/node/etcdapi"
	"github.com/leaseguard/leaseguard/node/locks"
	"github.com/leaseguard/leaseguard/node/peer"
)

// errStopped is why a member that was asked to stop has stopped.
var errStopped = errors.New("stopped")

// Node is a running member.
type Node struct {
	config    Config
	logger    *slog.Logger
	dir       *datadir.Dir
	certs     *certs.Store // nil in plain text
	clock     *hostClock
	network   *peer.Network
	api       *etcdapi.Server
	locks     *locks.Service // nil with Flease off
	metrics   *metrics
	directory directory

	clientPort, peerPort, httpPort net.Listener
	clientServer, peerServer       *grpc.Server
	httpServer                     *http.Server

	life  context.Context
	end   context.CancelCauseFunc
	tasks sync.WaitGroup
	done  chan struct{}

	engine      atomic.Pointer[engine]
	stopping    atomic.Bool
	diskFull    atomic.Bool
	diskBytes   atomic.Int64 // the disk's size as checkDisk last saw it, or 0
	lastHandoff atomic.Pointer[admin.Handoff]

	// identity is held to change which cluster the member is in, and to replace its engine.
	identity sync.Mutex
	// changing is held by a leader for a handoff or a change of members.
	changing chan struct{}
}

// Start opens the data directory and the ports. The member then forms, joins or rejoins its cluster.
func Start(config Config) (*Node, error) {
	if err := config.complete(); err != nil {
		return nil, err
	}
	n := &Node{config: config, logger: config.Logger, done: make(chan struct{}), changing: make(chan struct{}, 1)}
	n.life, n.end = context.WithCancelCause(context.Background())
	if err := n.open(); err != nil {
		n.end(err)
		n.release()
		return nil, err
	}
	n.serve()
	n.startTasks()
	n.logger.Info("started", "version", version.Version, "id", hexID(n.id()), "cluster", hexID(n.dir.State.Cluster()),
		"client", n.config.url(n.config.AdvertiseClient), "peer", n.config.AdvertisePeer, "http", n.httpPort.Addr().String())
	go func() {
		<-n.life.Done()
		n.release()
	}()
	return n, nil
}

func (n *Node) open() (err error) {
	c := &n.config
	if c.CertFile != "" {
		if n.certs, err = certs.Load(certs.Files{Certificate: c.CertFile, Key: c.KeyFile, CA: c.CAFile}, admin.OrganizationMember); err != nil {
			return err
		}
	}
	if n.clock, err = newHostClock(c); err != nil {
		return err
	}
	n.metrics = newMetrics(n)
	if n.dir, err = datadir.Open(c.DataDir, datadir.Options{Name: c.Name, Logger: n.logger, Fail: n.end, WrapLog: c.Host.WrapLog}); err != nil {
		return err
	}
	if err := n.listen(); err != nil {
		return err
	}

	network := peer.Config{
		Self: n.self(), Cluster: n.dir.State.Cluster, Join: n.join, Greeting: n.greeting, Dial: c.Host.Dial, Logger: n.logger,
		Lost: func(id uint64) { n.guard().Suspect(peer.ServerID(id)) },
	}
	if n.certs != nil {
		network.TLS = n.certs.ForPeers
	}
	n.network = peer.New(n.peerPort, network)
	n.api = etcdapi.New(etcdapi.Config{
		Member: etcdMember{n}, Quota: c.Quota, ElectionTimeout: c.ElectionTimeout, LeaseDuration: c.LeaseDuration,
		Retention: c.Retention, ProgressPeriod: c.WatchProgress, Logger: n.logger,
	})
	if err := n.openFlease(); err != nil {
		return err
	}
	return n.startEngine()
}

// startTasks starts what the member does by itself.
func (n *Node) startTasks() {
	n.tasks.Go(func() { n.clock.run(n.life) })
	n.tasks.Go(n.found)
	n.every(250*time.Millisecond, n.greetMembers)
	n.every(100*time.Millisecond, n.checkDisk)
	if n.certs != nil {
		n.every(time.Second, n.reloadCertificates())
	}
	if n.config.ClockMode == ClockBounded && !n.config.NoClockHandoff {
		n.every(n.config.ElectionTimeout, n.handOffForClock())
	}
}

// every runs task now and then periodically, for the member's life.
func (n *Node) every(period time.Duration, task func()) {
	n.tasks.Go(func() {
		for task(); wait.Sleep(n.life, period); {
			task()
		}
	})
}

func (n *Node) id() uint64 { return n.dir.State.Member() }

func (n *Node) self() peer.Member { return peer.Member{ID: n.id(), Address: n.config.AdvertisePeer} }

// hexID is an ID as etcdctl prints it.
func hexID(id uint64) string { return fmt.Sprintf("%x", id) }

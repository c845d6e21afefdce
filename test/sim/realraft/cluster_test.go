package realraft

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/leaseguard/leaseguard/leaseguard"
	"github.com/leaseguard/leaseguard/test/sim/lists"
)

// recoveryTime is how long a mended cluster has to serve on every member again.
const recoveryTime = 40 * electionTimeout

// settings are what a seed chooses for a whole run.
type settings struct {
	founders                int
	leases                  []time.Duration // each start picks one
	forwarding, wallClocks  bool
	snapshotEvery, trailing uint64
	appendLimit             int
	diskLatency, requestGap time.Duration
	writesIn20              int
	seeded                  bool            // the cluster begins with a snapshot on one member
	patience                []time.Duration // each request picks a timeout
	allowed                 []error         // what a request may fail with
}

func chooseSettings(d *dice) settings {
	const t = electionTimeout
	s := settings{
		founders:      pick(d, 3, 3, 3, 5),
		leases:        pick(d, []time.Duration{t}, []time.Duration{4 * t}, []time.Duration{0}, []time.Duration{0, t / 5, 6 * t}, []time.Duration{t, 6 * t}),
		forwarding:    !d.oneIn(8),
		wallClocks:    d.oneIn(3),
		snapshotEvery: pick[uint64](d, 4, 30, 1000),
		trailing:      pick[uint64](d, 0, 2, 20),
		appendLimit:   pick(d, 2, 64, 64),
		diskLatency:   pick(d, 0, t/100, t/25),
		requestGap:    pick(d, t/10, t/5, t),
		writesIn20:    pick(d, 2, 8),
		seeded:        d.oneIn(5),
		patience:      []time.Duration{t / 20, t, 5 * t, time.Hour},
		allowed:       []error{context.DeadlineExceeded, leaseguard.ErrUnknown},
	}
	if !s.forwarding {
		s.allowed = append(s.allowed, leaseguard.ErrNotLeader)
	}
	return s
}

// cluster is one run. Only the test's own goroutine uses dice, ids, down and runs.
type cluster struct {
	settings
	t        *testing.T
	dice     *dice
	network  *network
	history  *history
	ids      []raft.ServerID
	down     map[raft.ServerID]*disk
	runs     []*process
	story    []string
	tasks    sync.WaitGroup
	loading  context.Context
	unload   context.CancelFunc
	handoffs atomic.Int64
}

func newCluster(t *testing.T, seed uint64, adjust func(*settings)) *cluster {
	d := newDice(seed, 1)
	c := &cluster{
		settings: chooseSettings(d), t: t, dice: d, down: map[raft.ServerID]*disk{},
		history: &history{digests: map[uint64]uint64{}},
		network: &network{
			dice: newDice(seed, 2), latency: pick(d, electionTimeout/200, electionTimeout/25), pipelines: d.oneIn(2),
			running: map[raft.ServerID]*process{}, cut: map[link]bool{},
		},
	}
	adjust(&c.settings)
	c.loading, c.unload = context.WithCancel(context.Background())
	c.note("%+v, latency %v, pipelines %v", c.settings, c.network.latency, c.network.pipelines)

	var members raft.Configuration
	for range c.founders {
		id := c.newID()
		members.Servers = append(members.Servers, raft.Server{ID: id, Address: raft.ServerAddress(id)})
	}
	for i, id := range c.ids {
		var err error
		d := newDisk()
		if !c.seeded {
			err = raft.BootstrapCluster(c.raftConfig(id), d, d, d, transport{}, members)
		} else if i == 0 {
			err = leaseguard.Bootstrap(d, members, &state{revision: 100})
		}
		if err != nil {
			t.Fatal(err)
		}
		c.start(id, d)
	}
	time.Sleep(4 * electionTimeout)
	return c
}

func (c *cluster) newID() raft.ServerID {
	c.ids = append(c.ids, raft.ServerID(fmt.Sprint("m", len(c.ids))))
	return c.ids[len(c.ids)-1]
}

func (c *cluster) note(format string, args ...any) {
	line := timeOfDay() + " " + fmt.Sprintf(format, args...)
	c.story = append(c.story, line)
	if *raftLog {
		c.t.Log(line)
	}
}

func (c *cluster) running() []*process {
	return slices.DeleteFunc(slices.Clone(c.runs), func(p *process) bool { return p.life.Err() != nil })
}

// leader is the running leader of the highest term, or nil.
func (c *cluster) leader() (leader *process) {
	for _, p := range c.running() {
		if r := p.guard.Raft(); r.State() == raft.Leader && (leader == nil || r.CurrentTerm() > leader.guard.Raft().CurrentTerm()) {
			leader = p
		}
	}
	return leader
}

func (c *cluster) awaitLeader() *process {
	for c.leader() == nil {
		time.Sleep(electionTimeout / 10)
	}
	return c.leader()
}

// finish mends and stops the cluster, and returns all that went wrong in its run.
func (c *cluster) finish() error {
	c.mend()
	c.unload()
	final, err := c.converge()
	for _, p := range c.running() {
		if err != nil {
			c.note("%s: %v %+v %v", p.id, p.guard.Raft().State(), p.guard.Status(), p.guard.Raft().GetConfiguration().Configuration())
		}
		p.kill()
	}
	c.tasks.Wait()
	c.network.inFlight.Wait()
	if err == nil {
		err = lists.Check(c.history.ops, func(key int) []uint64 { return final.lists[key] })
	}
	if err = errors.Join(append(c.history.failures, err)...); err != nil {
		return fmt.Errorf("%w\n%s", err, strings.Join(c.story, "\n"))
	}
	return nil
}

// converge returns the state that all members of the final configuration come to show.
func (c *cluster) converge() (final *state, err error) {
	deadline := time.Now().Add(recoveryTime)
	time.Sleep(2 * electionTimeout) // The last clients arrive.
	for {
		if final, err = c.agreement(); err == nil || time.Now().After(deadline) {
			return final, err
		}
		time.Sleep(electionTimeout)
	}
}

func (c *cluster) agreement() (*state, error) {
	leader := c.leader()
	if leader == nil {
		return nil, errors.New("the mended cluster has no leader")
	}
	ctx, cancel := context.WithTimeout(context.Background(), 10*electionTimeout)
	defer cancel()
	var members []*process
	for _, server := range leader.guard.Raft().GetConfiguration().Configuration().Servers {
		p := c.network.process(server.ID)
		if p == nil {
			return nil, fmt.Errorf("%s is not running", server.ID)
		}
		members = append(members, p)
		if p != leader && !c.forwarding {
			continue
		}
		if err := errors.Join(c.history.write(ctx, p, 0), c.history.read(ctx, p, 0)); err != nil {
			return nil, fmt.Errorf("%s does not serve in the mended cluster: %w", p.id, err)
		}
	}
	time.Sleep(electionTimeout)
	final := leader.guard.Visible()
	for _, p := range members {
		if n := p.waiting.Load(); n > 0 {
			return nil, fmt.Errorf("%d requests on %s are never answered", n, p.id)
		}
		if s := p.guard.Visible(); s.revision != final.revision || s.digest != final.digest {
			return nil, fmt.Errorf("%s stays at revision %d while the leader shows %d", p.id, s.revision, final.revision)
		}
		if got, want := p.guard.Raft().GetConfiguration().Configuration(), leader.guard.Raft().GetConfiguration().Configuration(); !slices.Equal(got.Servers, want.Servers) {
			return nil, fmt.Errorf("%s has the members %v while the leader has %v", p.id, got, want)
		}
	}
	return final, nil
}

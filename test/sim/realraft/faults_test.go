package realraft

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/hashicorp/raft"
)

// chooseFaults gives a run a few kinds of fault only, so that it repeats and combines them often.
func (c *cluster) chooseFaults() []func(*process) {
	chosen := make([]func(*process), pick(c.dice, 3, 5, 12))
	for i := range chosen {
		chosen[i] = pick(c.dice,
			c.isolate, c.depose, c.depose, c.cutLinks, c.loseMessages,
			c.crashAndTell, c.bounce, c.bounceAll, c.stallDisk, c.fillDisk, c.stallApply,
			c.handOff, c.handOffAndFail, c.handOffAndFail, c.changeMembers, c.changeMembers, c.snapshotAll,
		)
	}
	return chosen
}

// victim is the leader more often than not.
func (c *cluster) victim() *process {
	if len(c.running()) == 0 {
		c.mend()
	}
	other, spared := pick(c.dice, c.running()...), c.dice.oneIn(3)
	if leader := c.leader(); leader != nil && !spared {
		return leader
	}
	return other
}

func (c *cluster) mend() {
	c.note("all is mended")
	n := c.network
	n.set(func() { n.cut, n.unreliable, n.slandered = map[link]bool{}, false, "" })
	for _, p := range c.running() {
		if p.disk.full.begin(0); p.diskFailed() {
			c.crash(p)
		}
	}
	for _, id := range slices.Sorted(maps.Keys(c.down)) {
		c.restart(id)
	}
}

// isolate cuts a member off, perhaps with one other, and perhaps in one direction only.
func (c *cluster) isolate(p *process) {
	side := []raft.ServerID{p.id, pick(c.dice, p.id, p.id, pick(c.dice, c.ids...))}
	direction := pick(c.dice, "both ways", "both ways", "inwards", "outwards")
	c.split(slices.Compact(side), direction)
}

func (c *cluster) split(side []raft.ServerID, direction string) {
	c.note("%v cut off %s", side, direction)
	c.network.set(func() {
		for _, inside := range side {
			for _, outside := range c.ids {
				if !slices.Contains(side, outside) {
					c.network.cut[link{inside, outside}] = direction != "inwards"
					c.network.cut[link{outside, inside}] = direction != "outwards"
				}
			}
		}
	})
}

// depose has the others replace a member at once, so that its lease overlaps the next leader's term.
func (c *cluster) depose(p *process) {
	c.split([]raft.ServerID{p.id}, "both ways")
	c.network.set(func() { c.network.slandered = p.id })
	c.tell(p.id)
}

func (c *cluster) tell(suspect raft.ServerID) {
	c.note("%s is suspected", suspect)
	for _, p := range c.running() {
		p.guard.Suspect(suspect)
	}
}

func (c *cluster) cutLinks(p *process) {
	other := pick(c.dice, c.ids...)
	c.note("the link between %s and %s is cut", p.id, other)
	c.network.set(func() { c.network.cut[link{p.id, other}], c.network.cut[link{other, p.id}] = true, true })
}

func (c *cluster) loseMessages(*process) {
	c.note("messages are lost and late")
	c.network.set(func() { c.network.unreliable = true })
}

func (c *cluster) crashAndTell(p *process) {
	c.crash(p)
	c.tell(p.id)
}

func (c *cluster) bounce(p *process) {
	c.crash(p)
	c.restart(p.id)
}

// bounceAll restarts all but one member, whose lease they must then find in their logs or snapshots.
func (c *cluster) bounceAll(spared *process) {
	c.split([]raft.ServerID{spared.id}, "both ways")
	for _, p := range c.running() {
		if p != spared {
			c.bounce(p)
		}
	}
}

func (c *cluster) stallDisk(p *process) {
	d := c.dice.upTo(5 * electionTimeout)
	c.note("%s's disk stalls for %v", p.id, d)
	p.diskStall.begin(d)
}

func (c *cluster) fillDisk(p *process) {
	d := c.dice.upTo(10 * electionTimeout)
	c.note("%s's disk is full for %v", p.id, d)
	p.disk.full.begin(d)
}

func (c *cluster) stallApply(p *process) {
	d := c.dice.upTo(5 * electionTimeout)
	c.note("%s stops applying for %v", p.id, d)
	p.applyStall.begin(d)
}

func (c *cluster) handOff(p *process) {
	target := pick(c.dice, "", pick(c.dice, c.ids...))
	c.note("%s hands off to %q", p.id, target)
	c.tasks.Go(func() {
		ctx, cancel := context.WithTimeout(p.life, 5*electionTimeout)
		defer cancel()
		if _, err := p.guard.Handoff(ctx, target); err == nil {
			c.handoffs.Add(1)
		}
	})
}

func (c *cluster) handOffAndFail(p *process) {
	c.handOff(p)
	time.Sleep(c.dice.upTo(4*c.network.latency + 2*c.diskLatency))
	pick(c.dice, c.isolate, c.bounce, c.stallDisk, c.cutLinks)(pick(c.dice, c.running()...))
}

// changeMembers promotes a learner, adds an empty one, or removes a voter, which keeps running.
// It waits for no result: Raft never answers a request that it shuts down with.
func (c *cluster) changeMembers(p *process) {
	r := p.guard.Raft()
	if r.State() != raft.Leader {
		return
	}
	servers := r.GetConfiguration().Configuration().Servers
	learner := slices.IndexFunc(servers, func(s raft.Server) bool { return s.Suffrage != raft.Voter })
	switch {
	case learner >= 0:
		c.note("%s promotes %s", p.id, servers[learner].ID)
		r.AddVoter(servers[learner].ID, servers[learner].Address, 0, electionTimeout)
	case len(servers) >= 5 || len(servers) > 1 && c.dice.oneIn(2):
		leaving := pick(c.dice, p.id, pick(c.dice, servers...).ID)
		if leaving == p.id && len(servers) == 2 {
			return // If the other missed the entry, Raft could elect neither.
		}
		c.note("%s removes %s", p.id, leaving)
		r.RemoveServer(leaving, 0, electionTimeout)
	default:
		id := c.newID()
		c.start(id, newDisk())
		c.note("%s adds %s", p.id, id)
		pick(c.dice, r.AddNonvoter, r.AddVoter)(id, raft.ServerAddress(id), 0, electionTimeout)
	}
}

func (c *cluster) snapshotAll(*process) {
	c.note("all take snapshots")
	for _, p := range c.running() {
		c.tasks.Go(func() { p.guard.Raft().Snapshot() })
	}
}

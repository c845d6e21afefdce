package node

import (
	"context"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/leaseguard/leaseguard/node/admin"
	"github.com/leaseguard/leaseguard/node/peer"
)

const (
	greetTimeout = 2 * time.Second
	greetAgain   = 30 * time.Second
)

// directory holds what other members last said of themselves. None of it is replicated.
type directory struct {
	mu      sync.Mutex
	entries map[uint64]listing
}

type listing struct {
	name, clientURL string
	at              time.Time
}

func (d *directory) get(id uint64) listing {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.entries[id]
}

func (d *directory) put(g *peer.Greeting) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.entries == nil {
		d.entries = map[uint64]listing{}
	}
	d.entries[g.GetId()] = listing{name: g.GetName(), clientURL: g.GetClientUrl(), at: time.Now()}
}

// greeting describes this member. The peer port adds its IDs.
func (n *Node) greeting() *peer.Greeting {
	return &peer.Greeting{
		Name: n.config.Name, ClientUrl: n.config.url(n.config.AdvertiseClient),
		Stopping: n.stopping.Load(), ClockBounded: n.clock.status().Bounded, Seed: n.seed(),
	}
}

// seed identifies the backup that an empty member holds. It is empty without one.
func (n *Node) seed() string {
	if n.dir.State.Cluster() != 0 {
		return ""
	}
	sum, err := n.dir.SeedSum()
	if err != nil {
		return "unreadable"
	}
	return sum
}

// greetAll asks at each member's address who is there. A greeting is nil where there is an error.
func (n *Node) greetAll(ctx context.Context, members []peer.Member) ([]*peer.Greeting, []error) {
	ctx, cancel := context.WithTimeout(ctx, greetTimeout)
	defer cancel()
	greetings, errs := make([]*peer.Greeting, len(members)), make([]error, len(members))
	var calls sync.WaitGroup
	for i, member := range members {
		calls.Go(func() {
			if greetings[i], errs[i] = n.network.Greet(ctx, member.Address); errs[i] == nil {
				n.directory.put(greetings[i])
			}
		})
	}
	calls.Wait()
	return greetings, errs
}

// greetMembers keeps the directory current. It also lets the others know that this member has restarted.
func (n *Node) greetMembers() {
	if n.dir.State.Cluster() == 0 {
		return
	}
	others := n.others(false)
	n.network.Keep(append(others, n.self())) // A leader reaches itself like any other.
	var stale []peer.Member
	for _, member := range others {
		if time.Since(n.directory.get(member.ID).at) > greetAgain {
			stale = append(stale, member)
		}
	}
	n.greetAll(n.life, stale)
}

func (n *Node) servers() []raft.Server {
	return n.guard().Raft().GetConfiguration().Configuration().Servers
}

// others lists the members, or just the voters, besides this one.
func (n *Node) others(votersOnly bool) []peer.Member {
	var others []peer.Member
	for _, server := range n.servers() {
		if peer.ID(server.ID) != n.id() && (!votersOnly || server.Suffrage == raft.Voter) {
			others = append(others, peer.MemberAt(server.Address))
		}
	}
	return others
}

func (n *Node) listing(id uint64) listing {
	if id == n.id() {
		return listing{name: n.config.Name, clientURL: n.config.url(n.config.AdvertiseClient)}
	}
	return n.directory.get(id)
}

// nameOf falls back on the ID of a member not yet heard from.
func (n *Node) nameOf(id uint64) string {
	if name := n.listing(id).name; name != "" {
		return name
	}
	return hexID(id)
}

// members lists the cluster as this member knows it.
func (n *Node) members() []*admin.Member {
	status := n.guard().Status()
	var members []*admin.Member
	for _, server := range n.servers() {
		at := peer.MemberAt(server.Address)
		listed, progress := n.listing(at.ID), status.Followers[server.ID]
		member := &admin.Member{
			Id: at.ID, PeerAddress: at.Address, Voter: server.Suffrage == raft.Voter, Name: listed.name,
			MatchIndex: progress.Match, Live: progress.Live, CaughtUp: progress.Live && progress.CaughtUp,
		}
		if listed.clientURL != "" {
			member.ClientUrls = []string{listed.clientURL}
		}
		if at.ID == n.id() && status.Followers != nil {
			member.MatchIndex, member.Live, member.CaughtUp = status.LastIndex, true, true
		}
		members = append(members, member)
	}
	return members
}

package model

import (
	"slices"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/leaseguard/leaseguard/node/admin"
)

func refuse(why string) error { return status.Error(codes.FailedPrecondition, why) }

// Form is Admin.Form.
func (n *Network) Form(p *Process, addresses []string, requireSeed bool) error {
	if requireSeed && !p.Disk.Seeded {
		return refuse("no backup")
	}
	var seats []Seat
	for _, address := range addresses {
		founder := n.processes[address]
		if founder == nil || founder.Disk.Cluster != 0 {
			return refuse(address + " is not an empty member")
		}
		seats = append(seats, Seat{ID: founder.Disk.ID, Address: address, Voter: true})
	}
	n.Formed++
	cluster := 0xc0000 + n.newID()
	for _, address := range addresses {
		n.processes[address].Disk.Cluster = cluster
	}
	p.Disk.Seats, p.Disk.Index, p.Disk.Seeded = seats, 1, false
	return nil
}

// reconfigure has the leader commit what change makes of a copy of its seats.
func (n *Network) reconfigure(via *Process, change func(leader *Process, seats []Seat) ([]Seat, error)) error {
	leader := n.Leader(via.Disk.Cluster)
	if leader == nil {
		return status.Error(codes.Unavailable, "no leader")
	}
	seats, err := change(leader, slices.Clone(leader.Disk.Seats))
	if err == nil {
		leader.Disk.Seats = seats
		n.commit(leader, false)
	}
	return err
}

// AddLearner is Admin.AddLearner.
func (n *Network) AddLearner(via *Process, address string) error {
	return n.reconfigure(via, func(leader *Process, seats []Seat) ([]Seat, error) {
		p := n.processes[address]
		if p == nil || p.Disk.Cluster != 0 || slices.ContainsFunc(seats, func(s Seat) bool { return s.Address == address }) {
			return nil, refuse(address + " is not a new, empty member")
		}
		p.Disk.Cluster = leader.Disk.Cluster
		return append(seats, Seat{ID: p.Disk.ID, Address: address}), nil
	})
}

// Promote is Admin.Promote.
func (n *Network) Promote(via *Process, id uint64) error {
	return n.reconfigure(via, func(leader *Process, seats []Seat) ([]Seat, error) {
		at := leader.Disk.seat(id)
		if at < 0 || !n.keepsUp(leader, seats[at]) {
			return nil, refuse("not a caught-up learner")
		}
		seats[at].Voter = true
		return seats, nil
	})
}

func (n *Network) keepsUp(leader *Process, seat Seat) bool {
	p := n.Holder(leader.Disk.Cluster, seat)
	return p != nil && p.caughtUp
}

// Remove is Admin.Remove, without a member's own check of the quorum: the operator must not need it.
func (n *Network) Remove(via *Process, id uint64) error {
	return n.reconfigure(via, func(leader *Process, seats []Seat) ([]Seat, error) {
		at := leader.Disk.seat(id)
		if at < 0 || id == leader.Disk.ID {
			return nil, refuse("not a follower")
		}
		return slices.Delete(seats, at, at+1), nil
	})
}

// Handoff is Admin.Handoff.
func (n *Network) Handoff(p *Process, id uint64, reason string, now time.Time) (*admin.Handoff, error) {
	d := p.Disk
	if n.Leader(d.Cluster) != p || id == d.ID || !d.votes(id) || !n.keepsUp(p, d.Seats[d.seat(id)]) {
		return nil, refuse("not from the leader to a caught-up voter")
	}
	next := n.Holder(d.Cluster, d.Seats[d.seat(id)])
	p.leads, next.leads = false, true
	next.Disk.Term++
	n.commit(next, false)
	p.lastHandoff = &admin.Handoff{
		From: p.Name, To: next.Name, Reason: reason, Term: next.Disk.Term,
		Time: timestamppb.New(now), Pause: durationpb.New(5 * time.Millisecond),
	}
	return p.lastHandoff, nil
}

// Recover is Admin.Recover.
func (n *Network) Recover(p *Process, cluster uint64) error {
	d := p.Disk
	if d.Cluster != cluster || n.Leader(cluster) != nil {
		return refuse("not a member of that cluster without a leader")
	}
	for _, seat := range d.Seats {
		if seat.Voter && seat.ID != d.ID && n.Holder(cluster, seat) != nil {
			return refuse("another voter answers")
		}
	}
	d.Cluster, d.Seats = 0xc0000+n.newID(), []Seat{{ID: d.ID, Address: p.Address, Voter: true}}
	return nil
}

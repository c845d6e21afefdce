package leaseguard

import (
	"context"
	"errors"
	"fmt"

	"github.com/hashicorp/raft"

	"github.com/leaseguard/leaseguard/internal/rules"
)

// The first byte of a message between Guards. Numbers of eight bytes follow.
const (
	messageWrite = 1 // term, origin, batch, commands; the reply is 1 if taken, or 0
	messageRead  = 2 // nothing; the reply is a rules.Point
	messagePoll  = 3 // term; the reply is 1 if its leader is suspected, or 0, then the log's last term and index
)

// callTimeouts is how many election timeouts one try of a call may take.
const callTimeouts = 4

var errMalformed = errors.New("leaseguard: a malformed message")

// Serve answers a message that another member's Guard sent through [Peers.Call].
// The Guard keeps message, so the caller must not reuse it.
func (g *Guard[S, R]) Serve(ctx context.Context, message []byte) ([]byte, error) {
	d := decoder{rest: message}
	switch kind := d.byte(); kind {
	case messageWrite:
		term, origin, batch, commands := d.number(), d.number(), d.number(), d.commands()
		if d.short {
			return nil, errMalformed
		}
		return appendNumbers(nil, flag(g.take(term, origin, batch, commands))), nil
	case messageRead:
		p, err := g.permit(ctx)
		return appendNumbers(nil, p.Released, p.End), err
	case messagePoll:
		suspected, last := g.servePoll(ctx, d.number()), g.log.Last()
		return appendNumbers(nil, flag(suspected), last.Term, last.Index), nil
	default:
		return nil, fmt.Errorf("%w, of kind %d", errMalformed, kind)
	}
}

func flag(b bool) uint64 {
	if b {
		return 1
	}
	return 0
}

// call sends a message and returns the first n numbers of its reply.
func (g *Guard[S, R]) call(ctx context.Context, to raft.Server, message []byte, n int) ([]uint64, error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeouts*g.timeout)
	defer cancel()
	reply, err := g.config.Peers.Call(ctx, to, message)
	if err != nil {
		return nil, err
	}
	d, numbers := decoder{rest: reply}, make([]uint64, n)
	for i := range numbers {
		numbers[i] = d.number()
	}
	if d.short {
		return nil, errMalformed
	}
	return numbers, nil
}

func (g *Guard[S, R]) take(term, origin, batch uint64, commands []command) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if term == 0 || g.role.leading != term || g.role.holding {
		return false
	}
	g.wake.proposer.Ring()
	return g.writes.take(origin, batch, commands)
}

// askLeader gets a permit's point from the leader. The read itself then runs here.
func (g *Guard[S, R]) askLeader(reign *reign) (rules.Point, error) {
	reply, err := g.call(reign.ctx, reign.leader, []byte{messageRead}, 2)
	if err != nil {
		return rules.Point{}, err
	}
	point := rules.Point{Released: reply[0], End: reply[1]}
	g.mu.Lock()
	defer g.mu.Unlock()
	if point.Released > g.rules.Released() {
		g.rules.LearnReleased(point.Released)
		g.settle()
	}
	return point, nil
}

// runForwarder sends queued commands to the leader, one batch at a time.
// Their results come from this member's own state machine.
func (g *Guard[S, R]) runForwarder() {
	var batch uint64
	for g.await(g.life, g.wake.forwarder) == nil {
		for {
			var commands []command
			g.mu.Lock()
			reign := g.reign
			if g.follows() && reign.ctx.Err() == nil {
				commands = g.writes.send(reign.term, batchBytes/2)
			}
			g.mu.Unlock()
			if len(commands) == 0 {
				break
			}
			batch++
			g.forward(reign, batch, commands)
		}
	}
}

// forward repeats a batch until the leader has taken it or is replaced. The leader takes it only once.
func (g *Guard[S, R]) forward(reign *reign, batch uint64, commands []command) {
	message := appendCommands(appendNumbers([]byte{messageWrite}, reign.term, g.origin, batch), commands)
	maybeTaken := false
	for {
		reply, err := g.call(reign.ctx, reign.leader, message, 1)
		if err == nil && reply[0] == 1 {
			return
		}
		maybeTaken = maybeTaken || err != nil
		if !maybeTaken { // They go to whoever leads next, without waiting for its first entry.
			g.mu.Lock()
			g.writes.unsend(reign.term, commands)
			g.mu.Unlock()
			g.wake.proposer.Ring()
		}
		if !g.pause(reign.ctx) || !maybeTaken {
			return
		}
	}
}

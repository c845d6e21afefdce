package history

import (
	"context"
	"fmt"
	"math/rand/v2"
	"time"
)

// Load describes one client's stream of random requests.
type Load struct {
	// Writes is the share of requests that are writes, from 0 to 1.
	Writes float64
	// Pause is the time between a reply and the next request.
	Pause time.Duration
	// Timeout is how long a request may take before it counts as failed.
	Timeout time.Duration
}

// Run sends random requests until ctx ends. The request then under way is allowed to finish.
func (c *Client) Run(ctx context.Context, load Load) {
	for ctx.Err() == nil {
		request := Request{Kind: load.pick(), Group: rand.IntN(c.recorder.groups), Key: rand.IntN(KeysPerGroup)}
		if request.Kind == Swap {
			// Reading first gives the swap a fair chance, and a rival the chance to get in between.
			read := c.within(ctx, load.Timeout, Request{Kind: Get, Group: request.Group, Key: request.Key})
			request.Expect = read.Seen[request.Key].Value
		}
		c.within(ctx, load.Timeout, request)
		time.Sleep(load.Pause)
	}
}

func (c *Client) within(ctx context.Context, timeout time.Duration, request Request) Op {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), timeout)
	defer cancel()
	return c.Do(ctx, request)
}

func (l Load) pick() Kind {
	kinds := []Kind{Get, Get, Range}
	if rand.Float64() < l.Writes {
		kinds = []Kind{Put, Put, Put, Swap, Swap, Delete}
	}
	return kinds[rand.IntN(len(kinds))]
}

// Sweep reads every key, trying again until ctx ends. Call it last, so that the history shows the
// loss of a write that nothing else has read.
func (c *Client) Sweep(ctx context.Context) error {
	const patience, pause = 10 * time.Second, 100 * time.Millisecond
	for group := 0; group < c.recorder.groups; {
		op := c.within(ctx, patience, Request{Kind: Range, Group: group})
		switch {
		case op.Error == "":
			group++
		case ctx.Err() != nil:
			return fmt.Errorf("the last read of the history: %v", op)
		default:
			time.Sleep(pause)
		}
	}
	return nil
}

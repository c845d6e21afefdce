package node

import (
	"context"

	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/leaseguard/leaseguard/leaseguard/clock"
	"github.com/leaseguard/leaseguard/node/admin"
)

// hostClock is the bound on this host's clock, as far as the member's mode uses one.
type hostClock struct {
	mode    ClockMode
	bounded clock.Bounded  // nil in the mode ClockTimer
	monitor *clock.Monitor // set if that is what bounded is
}

func newHostClock(c *Config) (*hostClock, error) {
	sources := c.Clock
	sources.Logger = c.Logger
	monitor, err := clock.NewMonitor(sources)
	switch {
	case err != nil:
		return nil, err
	case c.ClockMode == ClockTimer:
		return &hostClock{mode: c.ClockMode}, nil
	case c.Host.Clock != nil:
		return &hostClock{mode: c.ClockMode, bounded: c.Host.Clock}, nil
	}
	return &hostClock{mode: c.ClockMode, bounded: monitor, monitor: monitor}, nil
}

func (h *hostClock) run(ctx context.Context) {
	if h.monitor != nil {
		h.monitor.Run(ctx)
	}
}

func (h *hostClock) status() clock.Status {
	switch {
	case h.monitor != nil:
		return h.monitor.Status()
	case h.bounded == nil:
		return clock.Status{Reason: "the timer mode uses no bound"}
	}
	if now, ok := h.bounded.Now(); ok {
		return clock.Status{Bounded: true, Bound: now.Latest.Sub(now.Earliest) / 2}
	}
	return clock.Status{Reason: "the clock gives no bound"}
}

func (h *hostClock) describe() *admin.Clock {
	status := h.status()
	described := &admin.Clock{Mode: string(h.mode), Reason: status.Reason}
	if !status.Bounded {
		return described
	}
	if now, ok := h.bounded.Now(); ok {
		described.Source, described.Bound = string(status.Source), durationpb.New(status.Bound)
		described.Earliest, described.Latest = timestamppb.New(now.Earliest), timestamppb.New(now.Latest)
	}
	return described
}

package lockclient

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/leaseguard/leaseguard/internal/wait"
	"github.com/leaseguard/leaseguard/leaseguard/clock"
	"github.com/leaseguard/leaseguard/node/locks/lockpb"
)

// ErrHeld and ErrLost come wrapped, with details.
var (
	ErrHeld = errors.New("the lock is held")
	ErrLost = errors.New("the lease is lost")
)

// Lease is the exclusive right to a name, for as long as Remaining is positive. It is safe for
// concurrent use.
type Lease struct {
	client *Client
	name   string
	lease  *lockpb.Lease
	ttl    time.Duration

	mu sync.Mutex
	// ends is on the clock.Boot timer.
	ends     time.Duration
	released bool
}

// usable is the part of a lease that may be counted on a timer that runs up to 10% slow.
func usable(ttl time.Duration) time.Duration { return ttl - ttl/10 }

// Acquire waits until it has the lease on name. ttl is from 100 ms to 10 s. Waiters form no queue.
func (c *Client) Acquire(ctx context.Context, name string, ttl time.Duration) (*Lease, error) {
	return c.acquire(ctx, name, ttl, true)
}

// TryAcquire is Acquire, but returns ErrHeld if another holds the lease.
func (c *Client) TryAcquire(ctx context.Context, name string, ttl time.Duration) (*Lease, error) {
	return c.acquire(ctx, name, ttl, false)
}

func (c *Client) acquire(ctx context.Context, name string, ttl time.Duration, waits bool) (*Lease, error) {
	request := &lockpb.AcquireRequest{Name: name, Holder: process() + rand.Text(), Ttl: durationpb.New(ttl), Wait: waits}
	var held error
	for {
		var asked time.Duration
		var response *lockpb.AcquireResponse
		err := c.call(ctx, callTimeout, func(ctx context.Context, member lockpb.LocksClient) (err error) {
			asked = clock.Boot()
			response, err = member.Acquire(ctx, request)
			return err
		})
		switch {
		case err != nil && ctx.Err() != nil:
			return nil, errors.Join(err, held)
		case err != nil:
			return nil, err
		case !response.GetGranted():
			if held = fmt.Errorf("%w by %q", ErrHeld, response.GetLease().GetHolder()); !waits {
				return nil, held
			}
		case clock.Boot()-asked < ttl/2:
			return &Lease{client: c, name: name, lease: response.GetLease(), ttl: ttl, ends: asked + usable(ttl)}, nil
		}
		// A grant that came too late to be of use is asked for again, which extends it.
	}
}

var process = sync.OnceValue(func() string {
	host, _ := os.Hostname() // It only helps people to find the holder.
	return fmt.Sprintf("%s/%d/", strings.ToValidUTF8(host[:min(len(host), 64)], ""), os.Getpid())
})

// Token rises with each change of holder. Pass it to whatever the lease guards, so that this can
// refuse a holder that was paused past the end of its lease.
func (l *Lease) Token() uint64 { return l.lease.GetToken() }

// Remaining is how much longer the lease surely runs. It is counted on this host's timer, from
// before the last grant was asked for.
func (l *Lease) Remaining() time.Duration {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.released {
		return 0
	}
	return max(0, l.ends-clock.Boot())
}

// Renew extends the lease by its TTL from now. It returns ErrLost if the members refuse.
func (l *Lease) Renew(ctx context.Context) error {
	request := &lockpb.RenewRequest{Name: l.name, Lease: l.lease, Ttl: durationpb.New(l.ttl)}
	var asked time.Duration
	var response *lockpb.RenewResponse
	// A member that hangs must leave time to try others.
	err := l.client.call(ctx, l.ttl/6, func(ctx context.Context, member lockpb.LocksClient) (err error) {
		asked = clock.Boot()
		response, err = member.Renew(ctx, request)
		return err
	})
	if err != nil {
		return err
	}
	if !response.GetGranted() {
		return fmt.Errorf("%w: the members refused to renew it", ErrLost)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.ends = max(l.ends, asked+usable(l.ttl))
	return nil
}

// Keep renews the lease every quarter of its TTL. The context that it returns ends when ctx does, or
// when only a fifth of the TTL remains, as the signal to stop using the lease. Its cause is then ErrLost.
func (l *Lease) Keep(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, stop := context.WithCancelCause(ctx)
	go func() { stop(l.keep(ctx)) }()
	return ctx, func() { stop(nil) }
}

func (l *Lease) keep(ctx context.Context) error {
	for ctx.Err() == nil {
		wait.Sleep(ctx, l.Remaining()-(usable(l.ttl)-l.ttl/4))
		timely, cancel := context.WithTimeout(ctx, l.Remaining()-l.ttl/5)
		err := l.Renew(timely)
		for err != nil && !errors.Is(err, ErrLost) && timely.Err() == nil {
			wait.Sleep(timely, retryPause)
			if again := l.Renew(timely); again == nil || timely.Err() == nil {
				err = again
			}
		}
		cancel()
		if errors.Is(err, ErrLost) {
			return err
		} else if err != nil {
			return fmt.Errorf("%w: it could not be renewed in time: %w", ErrLost, err)
		}
	}
	return nil
}

// Release frees the name at once. Stop using the lease first. If Release fails, the lease runs out.
func (l *Lease) Release(ctx context.Context) error {
	l.mu.Lock()
	l.released = true
	l.mu.Unlock()
	return l.client.call(ctx, callTimeout, func(ctx context.Context, member lockpb.LocksClient) error {
		_, err := member.Release(ctx, &lockpb.ReleaseRequest{Name: l.name, Lease: l.lease})
		return err
	})
}

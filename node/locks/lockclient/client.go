// Package lockclient takes exclusive leases from a LeaseGuard cluster that runs Flease.
package lockclient

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"

	"github.com/leaseguard/leaseguard/internal/wait"
	"github.com/leaseguard/leaseguard/node/locks/lockpb"
)

const (
	callTimeout = 3 * time.Second
	// connectTimeout outlasts several calls, so that a slow handshake is not taken for a dead member.
	connectTimeout = 15 * time.Second
	retryPause     = 50 * time.Millisecond
	// A call gives up when every member has been unreachable, or unable to run Flease, this many
	// times in a row and for this long.
	giveUpRounds = 3
	giveUpAfter  = 3 * time.Second
)

// Client calls one member, and moves to the next when that one fails. It is safe for concurrent use.
//
// While members answer that they have no majority, calls keep trying until their context ends.
// If no member can be reached, or none runs Flease, they fail after about three seconds.
type Client struct {
	conns   []*grpc.ClientConn
	current atomic.Uint32
}

// Dial prepares a client for members' client ports, each HOST:PORT. A nil config means plain text.
// It connects on the first call.
func Dial(endpoints []string, config *tls.Config) (*Client, error) {
	if len(endpoints) == 0 {
		return nil, errors.New("lockclient: no endpoints")
	}
	security := insecure.NewCredentials()
	if config != nil {
		security = credentials.NewTLS(config)
	}
	// gRPC's own back-off grows to two minutes, which is many leases.
	reconnect := grpc.ConnectParams{
		Backoff:           backoff.Config{BaseDelay: retryPause, Multiplier: 1.6, Jitter: 0.2, MaxDelay: time.Second / 2},
		MinConnectTimeout: connectTimeout,
	}
	c := &Client{}
	for _, endpoint := range endpoints {
		conn, err := grpc.NewClient("passthrough:///"+endpoint, grpc.WithTransportCredentials(security), grpc.WithConnectParams(reconnect), grpc.WithNoProxy())
		if err != nil {
			return nil, errors.Join(fmt.Errorf("lockclient: %s: %w", endpoint, err), c.Close())
		}
		c.conns = append(c.conns, conn)
	}
	c.current.Store(rand.Uint32N(uint32(len(c.conns))))
	return c, nil
}

// Close closes the connections. Leases that were not released run out by themselves.
func (c *Client) Close() error {
	var errs []error
	for _, conn := range c.conns {
		errs = append(errs, conn.Close())
	}
	return errors.Join(errs...)
}

// Holder is the tenure of one lease.
type Holder struct {
	// ID is made of the holder's host name, its process ID and a random part.
	ID    string
	Token uint64
}

// Holder says who holds name, or returns false if it is free.
func (c *Client) Holder(ctx context.Context, name string) (holder Holder, held bool, err error) {
	err = c.call(ctx, callTimeout, func(ctx context.Context, member lockpb.LocksClient) error {
		response, err := member.Holder(ctx, &lockpb.HolderRequest{Name: name})
		lease := response.GetLease()
		holder, held = Holder{ID: lease.GetHolder(), Token: lease.GetToken()}, lease != nil
		return err
	})
	return holder, held, err
}

// call tries one member after another, each for at most timeout.
func (c *Client) call(ctx context.Context, timeout time.Duration, try func(context.Context, lockpb.LocksClient) error) error {
	members := uint32(len(c.conns))
	var cause error
	hopeless, lastHope := uint32(0), time.Now()
	for tries := uint32(1); ; tries++ {
		at := c.current.Load()
		limited, cancel := context.WithTimeout(ctx, timeout)
		err := try(limited, lockpb.NewLocksClient(c.conns[at]))
		cancel()
		code := status.Code(err)
		switch {
		case code == codes.OK:
			return nil
		case ctx.Err() != nil:
			return errors.Join(ctx.Err(), cause)
		case code == codes.Aborted || code == codes.ResourceExhausted:
			hopeless, lastHope = 0, time.Now()
		case isSilence(err) || code == codes.FailedPrecondition:
			hopeless++
		default:
			return memberError{c.conns[at], err}
		}
		if cause == nil || isSilence(cause) || !isSilence(err) { // One member's reason says more than another's silence.
			cause = memberError{c.conns[at], err}
		}
		if hopeless >= giveUpRounds*members && time.Since(lastHope) >= giveUpAfter {
			return cause
		}
		c.current.CompareAndSwap(at, (at+1)%members)
		if tries%members == 0 {
			wait.Sleep(ctx, retryPause)
		}
	}
}

func isSilence(err error) bool {
	code := status.Code(err)
	return code == codes.Unavailable || code == codes.DeadlineExceeded
}

// memberError reads well and keeps its gRPC status.
type memberError struct {
	member *grpc.ClientConn
	err    error
}

func (e memberError) Error() string {
	return strings.TrimPrefix(e.member.Target(), "passthrough:///") + ": " + status.Convert(e.err).Message()
}

func (e memberError) Unwrap() error { return e.err }

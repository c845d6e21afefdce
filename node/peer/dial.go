package peer

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"slices"
	"syscall"
	"time"

	"github.com/hashicorp/raft"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/keepalive"

	"github.com/leaseguard/leaseguard/leaseguard"
)

const (
	maxRPCBytes = leaseguard.MaxMessageBytes + 1<<10
	// A fixed window spares the pings with which gRPC would size it.
	windowBytes = 4 << 20
)

func (n *Network) dial(ctx context.Context, to Member, purpose Opening_Purpose) (net.Conn, *Greeting, error) {
	if address, ok := n.sightings.address(to); ok {
		stream, greeting, err := n.dialAt(ctx, Member{ID: to.ID, Address: address}, purpose)
		if err == nil || ctx.Err() != nil {
			return stream, greeting, err
		}
		n.sightings.discredit(to.ID)
	}
	return n.dialAt(ctx, to, purpose)
}

func (n *Network) dialAt(ctx context.Context, to Member, purpose Opening_Purpose) (net.Conn, *Greeting, error) {
	socket, err := n.config.Dial(ctx, to.Address)
	if err != nil {
		return nil, nil, err
	}
	c, stream, err := n.open(socket, tls.Client)
	if err != nil {
		return nil, nil, err
	}
	keep := context.AfterFunc(ctx, func() { _ = c.Close() })
	greeting := &Greeting{}
	err = send(stream, &Opening{Purpose: purpose, Cluster: n.config.Cluster(), To: to.ID, From: n.config.Self.ID, Run: n.run})
	if err == nil {
		err = receive(stream, greeting)
	}
	if !keep() {
		err = ctx.Err()
	}
	if err == nil && greeting.GetRefusal() != "" {
		err = fmt.Errorf("refused: %s", greeting.GetRefusal())
	}
	if err != nil {
		_ = c.Close()
		return nil, nil, fmt.Errorf("peer %s: %w", to.Address, err)
	}
	n.met(c, greeting.GetId(), greeting.GetRun())
	return stream, greeting, c.SetDeadline(time.Time{})
}

// Greet asks whoever is at a peer address who it is.
func (n *Network) Greet(ctx context.Context, address string) (*Greeting, error) {
	stream, greeting, err := n.dial(ctx, Member{Address: address}, Opening_PURPOSE_UNSPECIFIED)
	if err == nil {
		_ = stream.Close()
	}
	return greeting, err
}

// Raft returns a new raft.StreamLayer, which gets all Raft connections from now on.
func (n *Network) Raft() raft.StreamLayer {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.raft = newQueue(raftAddress(n.config.Self.Server().Address))
	return streamLayer{queue: n.raft, network: n}
}

type raftAddress string

func (raftAddress) Network() string  { return "tcp" }
func (a raftAddress) String() string { return string(a) }

type streamLayer struct {
	*queue
	network *Network
}

func (s streamLayer) Dial(address raft.ServerAddress, timeout time.Duration) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	stream, _, err := s.network.dial(ctx, MemberAt(address), Opening_PURPOSE_RAFT)
	return stream, err
}

// ServerOptions are those of the peer gRPC server.
func ServerOptions() []grpc.ServerOption {
	return []grpc.ServerOption{
		grpc.MaxRecvMsgSize(maxRPCBytes), grpc.NumStreamWorkers(8),
		grpc.StaticStreamWindowSize(windowBytes), grpc.StaticConnWindowSize(windowBytes),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: time.Second}),
	}
}

// Conn returns the shared gRPC connection to a member. The caller does not close it.
func (n *Network) Conn(to Member) (*grpc.ClientConn, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.closed {
		return nil, net.ErrClosed
	}
	if client := n.clients[to]; client != nil {
		return client, nil
	}
	client, err := grpc.NewClient("passthrough:///peer",
		grpc.WithTransportCredentials(insecure.NewCredentials()), // The dialler has done TLS.
		grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) {
			stream, _, err := n.dial(ctx, to, Opening_PURPOSE_GRPC)
			return stream, err
		}),
		// The delay is short because it cannot be cut when a member returns: ResetConnectBackoff races inside gRPC.
		grpc.WithConnectParams(grpc.ConnectParams{
			Backoff:           backoff.Config{BaseDelay: 20 * time.Millisecond, Multiplier: 2, Jitter: 0.2, MaxDelay: 100 * time.Millisecond},
			MinConnectTimeout: handshakeTimeout,
		}),
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: 10 * time.Second, Timeout: 3 * time.Second}),
		grpc.WithStaticStreamWindowSize(windowBytes), grpc.WithStaticConnWindowSize(windowBytes),
		grpc.WithIdleTimeout(0), grpc.WithDisableServiceConfig(),
	)
	if err == nil {
		n.clients[to] = client
	}
	return client, err
}

// Keep connects to these members ahead of need, so that no change of leader waits for a handshake,
// and closes the gRPC connections to all others.
func (n *Network) Keep(members []Member) {
	var dropped []*grpc.ClientConn
	n.mu.Lock()
	for member, client := range n.clients {
		if !slices.Contains(members, member) {
			dropped = append(dropped, client)
			delete(n.clients, member)
		}
	}
	n.mu.Unlock()
	for _, client := range dropped {
		_ = client.Close()
	}
	for _, member := range members {
		if client, err := n.Conn(member); err == nil {
			client.Connect()
		}
	}
}

// Call implements leaseguard.Peers.
func (n *Network) Call(ctx context.Context, to raft.Server, message []byte) ([]byte, error) {
	client, err := n.Conn(MemberAt(to.Address))
	if err != nil {
		return nil, err
	}
	reply, err := NewGuardClient(client).Call(ctx, &Message{Data: message})
	return reply.GetData(), err
}

// Gone implements leaseguard.Peers.
func (n *Network) Gone(ctx context.Context, member raft.Server) bool {
	socket, err := n.config.Dial(ctx, MemberAt(member.Address).Address)
	if err == nil {
		_ = socket.Close()
	}
	return errors.Is(err, syscall.ECONNREFUSED)
}

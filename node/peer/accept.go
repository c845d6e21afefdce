package peer

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"time"
)

func (n *Network) accept() {
	slots := make(chan struct{}, maxHandshakes)
	for {
		socket, err := n.listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			n.config.Logger.Warn("cannot accept on the peer port", "error", err)
			time.Sleep(50 * time.Millisecond)
			continue
		}
		slots <- struct{}{}
		n.tasks.Go(func() {
			defer func() { <-slots }()
			if err := n.answer(socket); err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, net.ErrClosed) {
				n.config.Logger.Warn("refused a peer connection", "from", socket.RemoteAddr().String(), "error", err)
			}
		})
	}
}

// answer hands a connection to Raft or gRPC, or closes it.
func (n *Network) answer(socket net.Conn) error {
	c, stream, err := n.open(socket, tls.Server)
	if err != nil {
		return err
	}
	to, err := n.greet(c, stream)
	if to == nil || !to.put(stream) {
		_ = stream.Close()
	}
	return err
}

func (n *Network) greet(c *conn, stream net.Conn) (*queue, error) {
	opening := &Opening{}
	if err := receive(stream, opening); err != nil {
		return nil, err
	}
	to, refusal := n.admit(opening)
	greeting := n.config.Greeting()
	greeting.Id, greeting.PeerAddress, greeting.Cluster, greeting.Run = n.config.Self.ID, n.config.Self.Address, n.config.Cluster(), n.run
	if refusal != nil {
		greeting.Refusal = refusal.Error()
	}
	if err := errors.Join(refusal, send(stream, greeting)); err != nil {
		return nil, err
	}
	if opening.GetCluster() == greeting.GetCluster() {
		n.sightings.note(opening.GetFrom(), opening.GetRun(), c.RemoteAddr())
	}
	n.met(c, opening.GetFrom(), opening.GetRun())
	if opening.GetPurpose() == Opening_PURPOSE_RAFT {
		n.mu.Lock()
		c.onClose = func() { n.config.Lost(opening.GetFrom()) }
		n.mu.Unlock()
	}
	return to, c.SetDeadline(time.Time{})
}

// admit returns no queue for a connection that wants only the greeting.
func (n *Network) admit(opening *Opening) (*queue, error) {
	if opening.GetPurpose() == Opening_PURPOSE_UNSPECIFIED {
		return nil, nil
	}
	if opening.GetTo() != n.config.Self.ID {
		return nil, fmt.Errorf("this is member %x, not %x", n.config.Self.ID, opening.GetTo())
	}
	if n.config.Cluster() == 0 && opening.GetCluster() != 0 {
		if err := n.config.Join(opening.GetCluster()); err != nil {
			return nil, err
		}
	}
	if cluster := n.config.Cluster(); cluster == 0 || cluster != opening.GetCluster() {
		return nil, fmt.Errorf("this member is in cluster %x, not %x", cluster, opening.GetCluster())
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	switch {
	case opening.GetPurpose() == Opening_PURPOSE_GRPC:
		return n.rpc, nil
	case opening.GetPurpose() == Opening_PURPOSE_RAFT && n.raft != nil:
		return n.raft, nil
	}
	return nil, fmt.Errorf("this member does not serve %v", opening.GetPurpose())
}

// queue is a net.Listener for connections that have passed the handshake.
type queue struct {
	address net.Addr
	conns   chan net.Conn
	closed  chan struct{}
	close   func()
}

func newQueue(address net.Addr) *queue {
	q := &queue{address: address, conns: make(chan net.Conn), closed: make(chan struct{})}
	q.close = sync.OnceFunc(func() { close(q.closed) })
	return q
}

func (q *queue) put(c net.Conn) bool {
	select {
	case q.conns <- c:
		return true
	case <-q.closed:
		return false
	}
}

func (q *queue) Accept() (net.Conn, error) {
	select {
	case c := <-q.conns:
		return c, nil
	case <-q.closed:
		return nil, net.ErrClosed
	}
}

func (q *queue) Close() error {
	q.close()
	return nil
}

func (q *queue) Addr() net.Addr { return q.address }

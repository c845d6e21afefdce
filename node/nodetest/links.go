package nodetest

import (
	"context"
	"errors"
	"net"
	"sync"
)

// link is one direction between two peer addresses.
type link struct {
	from, to string
}

// links carries members' connections, and cuts them.
type links struct {
	mu    sync.Mutex
	down  map[link]bool
	conns map[link][]net.Conn
}

var errCut = errors.New("the link is cut")

func (l *links) dialer(from string) func(context.Context, string) (net.Conn, error) {
	return func(ctx context.Context, to string) (net.Conn, error) {
		conn, err := (&net.Dialer{}).DialContext(ctx, "tcp", to)
		l.mu.Lock()
		defer l.mu.Unlock()
		switch {
		case l.down[link{from, to}] && err == nil:
			return nil, errors.Join(errCut, conn.Close())
		case l.down[link{from, to}]:
			return nil, errCut
		case err != nil:
			return nil, err
		case l.conns == nil:
			l.conns = map[link][]net.Conn{}
		}
		l.conns[link{from, to}] = append(l.conns[link{from, to}], conn)
		return conn, nil
	}
}

func (l *links) cut(which link) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.down == nil {
		l.down = map[link]bool{}
	}
	l.down[which] = true
	for _, conn := range l.conns[which] {
		_ = conn.Close()
	}
	delete(l.conns, which)
}

func (l *links) heal() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.down = nil
}

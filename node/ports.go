package node

import (
	"fmt"
	"net"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"

	"github.com/leaseguard/leaseguard/node/admin"
	"github.com/leaseguard/leaseguard/node/etcdapi"
	"github.com/leaseguard/leaseguard/node/peer"
)

// clientHandshake is how long a client has from connecting to its first frame. While any connection is
// at that stage, gRPC's server neither drains nor stops.
const clientHandshake = 5 * time.Second

func (n *Node) listen() (err error) {
	for _, port := range []struct {
		flag, address string
		listener      *net.Listener
	}{
		{"--listen-client", n.config.ListenClient, &n.clientPort},
		{"--listen-peer", n.config.ListenPeer, &n.peerPort},
		{"--listen-http", n.config.ListenHTTP, &n.httpPort},
	} {
		if *port.listener, err = net.Listen("tcp", port.address); err != nil {
			return fmt.Errorf("%s: %w", port.flag, err)
		}
	}
	return n.config.completeAdvertised(n.clientPort.Addr(), n.peerPort.Addr())
}

func (n *Node) serve() {
	options := append(etcdapi.ServerOptions(), grpc.ConnectionTimeout(clientHandshake))
	if n.certs != nil {
		options = append(options, grpc.Creds(credentials.NewTLS(n.certs.ForClients())))
	}
	n.clientServer = grpc.NewServer(options...)
	n.api.Register(n.clientServer)
	admin.RegisterAdminServer(n.clientServer, &adminService{n: n})

	n.peerServer = grpc.NewServer(peer.ServerOptions()...)
	n.api.RegisterPeer(n.peerServer)
	peer.RegisterGuardServer(n.peerServer, &guardService{n: n})
	admin.RegisterAdminServer(n.peerServer, &leaderService{n: n})

	n.serveFlease()
	n.httpServer = n.newHTTPServer()
	n.network.Start()
	for _, serve := range []func() error{
		func() error { return n.clientServer.Serve(n.clientPort) },
		func() error { return n.peerServer.Serve(n.network.RPC()) },
		func() error { return n.httpServer.Serve(n.httpPort) },
	} {
		n.tasks.Go(func() {
			if err := serve(); err != nil && !n.stopping.Load() {
				n.end(err)
			}
		})
	}
}

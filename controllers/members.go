package controllers

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"strconv"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/connectivity"
	"google.golang.org/grpc/status"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"

	"github.com/leaseguard/leaseguard/api/v1alpha1"
	"github.com/leaseguard/leaseguard/controllers/internal/certs"
	"github.com/leaseguard/leaseguard/controllers/plan"
	"github.com/leaseguard/leaseguard/node/admin"
)

const (
	statusTimeout = 3 * time.Second
	// secondLook is time enough for a handoff that was under way to end.
	secondLook = 300 * time.Millisecond
)

// sessions holds what is worth keeping from one pass to the next. No decision rests on it.
type sessions struct {
	mu  sync.Mutex
	all map[types.NamespacedName]*session
}

// session belongs to one cluster, and so to one pass at a time.
type session struct {
	// credentials is what tls was made from.
	credentials certs.Data
	tls         *tls.Config
	// own is the user's Secrets, which the cache does not hold.
	own     certs.Set
	ownRead time.Time
	ownFrom v1alpha1.TLSSecrets

	mu          sync.Mutex
	connections [v1alpha1.MaxReplicas]connection
}

type connection struct {
	client *admin.Client
	to     endpoint
}

// endpoint is one run of a member. A new run gets a new connection, with no backoff left from the last.
type endpoint struct {
	pod      types.UID
	restarts int32
	address  string
	tls      *tls.Config
}

func (s *sessions) open(cluster types.NamespacedName) *session {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.all == nil {
		s.all = map[types.NamespacedName]*session{}
	}
	if s.all[cluster] == nil {
		s.all[cluster] = &session{}
	}
	return s.all[cluster]
}

func (s *sessions) close(cluster types.NamespacedName) {
	s.mu.Lock()
	closing := s.all[cluster]
	delete(s.all, cluster)
	s.mu.Unlock()
	if closing != nil {
		closing.close()
	}
}

func (s *sessions) closeAll() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, closing := range s.all {
		closing.close()
	}
}

func (s *session) close() {
	for i := range s.connections {
		s.disconnect(i)
	}
}

func (s *session) disconnect(i int) {
	s.mu.Lock()
	old := s.connections[i].client
	s.connections[i] = connection{}
	s.mu.Unlock()
	if old != nil {
		old.Close()
	}
}

// member returns a client for a running member. It dials the pod's IP address, since DNS may lag.
func (p *pass) member(i int) (*admin.Client, error) {
	s, pod := p.session, p.pods[i]
	if p.cluster.TLSEnabled() && s.tls == nil {
		return nil, errors.New("the operator has no usable admin certificate")
	}
	to := endpoint{
		pod: pod.UID, restarts: memberContainer(pod).RestartCount,
		address: net.JoinHostPort(pod.Status.PodIP, strconv.Itoa(v1alpha1.ClientPort)),
	}
	if p.cluster.TLSEnabled() {
		to.tls = s.tls
	}
	s.mu.Lock()
	current := s.connections[i]
	s.mu.Unlock()
	if current.to == to {
		return current.client, nil
	}
	s.disconnect(i)
	options := []grpc.DialOption{
		// The default buffers would be most of the operator's memory.
		grpc.WithReadBufferSize(0), grpc.WithWriteBufferSize(2048),
		grpc.WithConnectParams(grpc.ConnectParams{
			Backoff:           backoff.Config{BaseDelay: 200 * time.Millisecond, Multiplier: 1.5, Jitter: 0.2, MaxDelay: 3 * time.Second},
			MinConnectTimeout: 2 * statusTimeout,
		}),
	}
	if p.options.Dial != nil {
		options = append(options, grpc.WithContextDialer(p.options.Dial))
	}
	client, err := admin.Dial(to.address, to.tls, options...)
	if err != nil {
		return nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.connections[i] = connection{client, to}
	return client, nil
}

// askMembers gathers the members' reports. They are not taken at one instant, so a leader that
// seems to have vanished is looked for once more.
func (p *pass) askMembers(ctx context.Context) {
	p.askOnce(ctx)
	if p.cluster.Status.Leader == "" || plan.Leader(p.observed) >= 0 {
		return
	}
	select {
	case <-ctx.Done():
	case <-time.After(secondLook):
		p.askOnce(ctx)
	}
}

func (p *pass) askOnce(ctx context.Context) {
	start := time.Now()
	var asking sync.WaitGroup
	for i, pod := range p.pods {
		member := &p.observed.Members[i]
		if pod == nil || !member.Pod.Running || pod.Status.PodIP == "" || !p.runs(pod) {
			member.Silence = "it is not running"
			p.session.disconnect(i)
			continue
		}
		asking.Go(func() {
			p.calls[i].Sent = time.Since(start)
			var err error
			if member.Report, err = p.ask(ctx, i); err != nil {
				member.Silence = clip(status.Convert(err).Message())
			}
			p.calls[i].Received = time.Since(start)
		})
	}
	asking.Wait()
}

// runs is false for a pod left over from a deleted cluster of the same name.
func (p *pass) runs(pod *corev1.Pod) bool {
	owner := metav1.GetControllerOfNoCopy(pod)
	return owner == nil || p.set != nil && owner.UID == p.set.UID
}

func (p *pass) ask(ctx context.Context, i int) (*admin.StatusResponse, error) {
	client, err := p.member(i)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, statusTimeout)
	defer cancel()
	report, err := client.Status(ctx, &admin.StatusRequest{})
	switch {
	case status.Code(err) == codes.DeadlineExceeded:
		// A dead host leaves the connection open. A new one fails, and calls on it then fail at once.
		if client.GetState() == connectivity.Ready {
			p.session.disconnect(i)
		}
		return nil, fmt.Errorf("no reply within %s", statusTimeout)
	case err != nil:
		return nil, err
	case report.GetName() != p.cluster.PodName(i):
		return nil, fmt.Errorf("%q answers at its address", report.GetName())
	}
	return report, nil
}

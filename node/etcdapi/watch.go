package etcdapi

import (
	"bytes"
	"cmp"
	"errors"
	"io"
	"slices"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"

	"github.com/leaseguard/leaseguard/node/mvcc"
)

// noWatchID stands in responses that belong to no one watcher.
const noWatchID = -1

// Why a watcher is refused. The first two are etcd's words.
const (
	reasonEmptyRange  = "mvcc: watcher range is empty"
	reasonDuplicateID = "mvcc: duplicate watch ID provided on the WatchStream"
	reasonNegativeID  = "leaseguard: the watch ID -1 is reserved"
	reasonNoRoom      = "leaseguard: this member has too many watchers"
)

type watchService struct {
	pb.UnimplementedWatchServer
	*Server
}

// watchStream serves one Watch call. One goroutine does all the sending, so responses keep their order.
type watchStream struct {
	server  *Server
	session *session
	client  pb.Watch_WatchServer

	// wake is signalled when there may be something to send.
	wake chan struct{}
	// woken has the watchers whose wokenAt is set. The hub's lock guards it.
	woken []*watcher

	watchers map[int64]*watcher
	behind   []*watcher
	nextID   int64
	// progressAt is the least revision at which requested progress can be reported, or zero if none is owed.
	progressAt int64
	// notify is set when a period of progress notifications has ended.
	notify bool
}

func (s *watchService) Watch(client pb.Watch_WatchServer) error {
	return s.stream(client.Context(), func(current *session) error {
		stream := &watchStream{server: s.Server, session: current, client: client, wake: make(chan struct{}, 1), watchers: map[int64]*watcher{}}
		defer func() {
			for _, w := range stream.watchers {
				stream.drop(w)
			}
		}()
		return stream.run()
	})
}

func (s *watchStream) run() error {
	requests, failed := make(chan *pb.WatchRequest), make(chan error, 1)
	go s.receive(requests, failed)
	period := time.NewTicker(s.server.config.ProgressPeriod)
	defer period.Stop()
	for {
		var err error
		select {
		case request := <-requests:
			err = s.handle(request)
		case <-period.C:
			s.notify = true
		case <-s.wake:
		case err = <-failed:
		case <-s.client.Context().Done():
			err = s.client.Context().Err()
		}
		if err == nil {
			err = s.deliver()
		}
		if err != nil {
			return err
		}
	}
}

// receive passes requests on. A client that has no more to send still gets its events.
func (s *watchStream) receive(requests chan<- *pb.WatchRequest, failed chan<- error) {
	for {
		request, err := s.client.Recv()
		if err != nil {
			if !errors.Is(err, io.EOF) {
				failed <- err
			}
			return
		}
		select {
		case requests <- request:
		case <-s.client.Context().Done():
			return
		}
	}
}

func (s *watchStream) handle(request *pb.WatchRequest) error {
	visible := s.session.Visible()
	switch request := request.RequestUnion.(type) {
	case *pb.WatchRequest_CreateRequest:
		id, refusal := s.create(request.CreateRequest, visible)
		return s.send(visible.Revision(), &pb.WatchResponse{WatchId: id, Created: true, Canceled: refusal != "", CancelReason: refusal})
	case *pb.WatchRequest_CancelRequest:
		if w := s.watchers[request.CancelRequest.WatchId]; w != nil {
			s.drop(w)
			return s.send(visible.Revision(), &pb.WatchResponse{WatchId: w.id, Canceled: true})
		}
	case *pb.WatchRequest_ProgressRequest:
		s.progressAt = visible.Revision()
	}
	return nil
}

func (s *watchStream) create(r *pb.WatchCreateRequest, visible *mvcc.State) (id int64, refusal string) {
	span := mvcc.Span{Key: r.Key, End: r.RangeEnd}
	if len(span.Key) == 0 {
		span.Key = []byte{0}
	}
	switch {
	case r.StartRevision < 0:
		return noWatchID, rpctypes.ErrCompacted.Error()
	case !span.Single() && !span.Open() && bytes.Compare(span.Key, span.End) >= 0:
		return noWatchID, reasonEmptyRange
	case r.WatchId == noWatchID:
		return noWatchID, reasonNegativeID
	case r.WatchId != 0 && s.watchers[r.WatchId] != nil:
		return noWatchID, reasonDuplicateID
	}
	w := &watcher{
		stream: s, id: r.WatchId, span: span, previous: r.PrevKv, fragment: r.Fragment, progress: r.ProgressNotify,
		noPut:    slices.Contains(r.Filters, pb.WatchCreateRequest_NOPUT),
		noDelete: slices.Contains(r.Filters, pb.WatchCreateRequest_NODELETE),
		floor:    visible.Compacted(), next: cmp.Or(r.StartRevision, visible.Revision()+1), behind: true,
	}
	if !s.server.watches.add(w) {
		return noWatchID, reasonNoRoom
	}
	for taken := r.WatchId == 0; taken; s.nextID++ {
		w.id, taken = s.nextID, s.watchers[s.nextID] != nil
	}
	s.watchers[w.id] = w
	s.behind = append(s.behind, w)
	return w.id, ""
}

func (s *watchStream) drop(w *watcher) {
	s.server.watches.remove(w)
	delete(s.watchers, w.id)
	w.ended = true
}

func (s *watchStream) send(revision int64, response *pb.WatchResponse) error {
	response.Header = s.server.header(revision)
	return s.client.Send(response)
}

// deliver sends some events of the watchers that are behind, and reports progress if that leaves none behind.
func (s *watchStream) deliver() error {
	// Responses are gathered before any is sent, so that a client that does not read holds on to no state.
	responses, revision := s.gather(s.server.watches.collect(s, s.progressAt != 0))
	for _, response := range responses {
		if err := s.client.Send(response); err != nil {
			return err
		}
	}
	if len(s.behind) > 0 {
		signal(s.wake)
		return nil
	}
	return s.reportProgress(revision)
}

// gather advances the watchers that are behind, in turn, until it has about twice chunkBytes.
// Those that are still behind go to the back of the queue.
func (s *watchStream) gather(v view) (responses []*pb.WatchResponse, revision int64) {
	var size int64
	for turns := len(s.behind); turns > 0 && size < 2*chunkBytes; turns-- {
		w := s.behind[0]
		s.behind[0], s.behind = nil, s.behind[1:]
		if w.ended {
			continue
		}
		for _, response := range s.turn(w, v) {
			responses = append(responses, response)
			for _, event := range response.Events {
				size += keyValueBytes(event.Kv, event.PrevKv)
			}
		}
		if w.behind = !w.ended && w.next <= v.state.Revision(); w.behind {
			s.behind = append(s.behind, w)
		}
	}
	return responses, v.state.Revision()
}

// turn returns a watcher's next responses: events, in fragments if need be, or its cancellation.
func (s *watchStream) turn(w *watcher, v view) (responses []*pb.WatchResponse) {
	state := v.source(w)
	if state == nil {
		w.ended = true // As in etcd, its ID stays taken until the client cancels it.
		compacted := max(v.state.Compacted(), w.floor)
		return []*pb.WatchResponse{{Header: s.server.header(0), WatchId: w.id, Canceled: true, CompactRevision: compacted}}
	}
	for events := w.advance(state); len(events) > 0; {
		count := len(events)
		if w.fragment {
			count = firstFragment(events)
		}
		responses = append(responses, &pb.WatchResponse{
			Header: s.server.header(w.next - 1), WatchId: w.id, Events: events[:count], Fragment: count < len(events),
		})
		events, w.active = events[count:], true
	}
	return responses
}

// reportProgress sends what is owed, given that every watcher has sent all of its events up to a revision.
// A client resumes after the reported revision, so none is reported that is before a watcher's start.
func (s *watchStream) reportProgress(revision int64) error {
	if !s.notify && s.progressAt == 0 {
		return nil
	}
	// Nor is any reported for the stream while it has a watcher that lost events to a compaction.
	started := true
	for _, w := range s.watchers {
		started = started && !w.ended && w.next <= revision+1
		if s.notify && w.progress && !w.ended && !w.active && w.next <= revision+1 {
			if err := s.send(revision, &pb.WatchResponse{WatchId: w.id}); err != nil {
				return err
			}
		}
		w.active = w.active && !s.notify
	}
	s.notify = false
	if s.progressAt == 0 || revision < s.progressAt || !started {
		return nil
	}
	if s.progressAt = 0; len(s.watchers) == 0 {
		return nil
	}
	return s.send(revision, &pb.WatchResponse{WatchId: noWatchID})
}

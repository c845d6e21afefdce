package etcdapi

import (
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// whileSending runs the body of a stream that holds on to a state, and so to memory that the quota no longer
// counts. It ends the stream if the client lets the limit pass without the body making progress.
func whileSending(limit time.Duration, body func(progress func()) error) error {
	stalled := time.NewTimer(limit)
	defer stalled.Stop()
	result := make(chan error, 1)
	go func() { result <- body(func() { stalled.Reset(limit) }) }()
	select {
	case err := <-result:
		return clientError(err)
	case <-stalled.C:
		return status.Errorf(codes.Unavailable, "leaseguard: the client took nothing from the stream for %v", limit)
	}
}

package locks

import (
	"context"
	"errors"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/leaseguard/leaseguard/leaseguard/flease"
	"github.com/leaseguard/leaseguard/node/locks/lockpb"
)

const (
	maxRequests    = 10_000
	requestTimeout = 5 * time.Second
	waitPatience   = time.Second
)

type clientServer struct {
	lockpb.UnsafeLocksServer
	*Service
}

func (s clientServer) Acquire(ctx context.Context, r *lockpb.AcquireRequest) (*lockpb.AcquireResponse, error) {
	request := flease.Request{Operation: flease.Acquire, Name: r.GetName(), Holder: r.GetHolder(), TTL: r.GetTtl().AsDuration()}
	result, err := s.serve(ctx, request, r.GetWait())
	return &lockpb.AcquireResponse{Granted: result.Granted, Lease: publicLease(result.Lease)}, err
}

func (s clientServer) Renew(ctx context.Context, r *lockpb.RenewRequest) (*lockpb.RenewResponse, error) {
	request := about(flease.Renew, r.GetName(), r.GetLease())
	request.TTL = r.GetTtl().AsDuration()
	result, err := s.serve(ctx, request, false)
	return &lockpb.RenewResponse{Granted: result.Granted}, err
}

func (s clientServer) Release(ctx context.Context, r *lockpb.ReleaseRequest) (*lockpb.ReleaseResponse, error) {
	_, err := s.serve(ctx, about(flease.Release, r.GetName(), r.GetLease()), false)
	return &lockpb.ReleaseResponse{}, err
}

func (s clientServer) Holder(ctx context.Context, r *lockpb.HolderRequest) (*lockpb.HolderResponse, error) {
	result, err := s.serve(ctx, about(flease.Inspect, r.GetName(), nil), false)
	return &lockpb.HolderResponse{Lease: publicLease(result.Lease)}, err
}

func about(operation flease.Operation, name string, lease *lockpb.Lease) flease.Request {
	return flease.Request{Operation: operation, Name: name, Holder: lease.GetHolder(), Token: lease.GetToken()}
}

func publicLease(lease flease.Lease) *lockpb.Lease {
	if lease.Holder == "" {
		return nil
	}
	return &lockpb.Lease{Holder: lease.Holder, Token: lease.Token}
}

var methodLabels = [...]string{flease.Inspect: "holder", flease.Acquire: "acquire", flease.Renew: "renew", flease.Release: "release"}

func (s *Service) serve(ctx context.Context, request flease.Request, wait bool) (flease.Result, error) {
	result, err := s.do(ctx, request, wait)
	label := "ok"
	switch {
	case err != nil:
		label = "refused"
	case !result.Granted && request.Operation == flease.Acquire:
		label = "held"
	case !result.Granted && request.Operation == flease.Renew:
		label = "lost"
	}
	s.requests.WithLabelValues(methodLabels[request.Operation], label).Inc()
	return result, err
}

func (s *Service) do(ctx context.Context, request flease.Request, wait bool) (result flease.Result, err error) {
	select {
	case s.admitted <- struct{}{}:
		defer func() { <-s.admitted }()
	default:
		return result, status.Errorf(codes.ResourceExhausted, "this member already has %d lock requests in progress", maxRequests)
	}
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	if wait {
		result, err = s.member.DoOrWait(ctx, request, waitPatience)
	} else {
		result, err = s.member.Do(ctx, request)
	}
	return result, s.explain(err)
}

func (s *Service) explain(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, flease.ErrInvalid):
		return status.Error(codes.InvalidArgument, err.Error())
	case errors.Is(err, flease.ErrFull):
		return status.Error(codes.ResourceExhausted, err.Error())
	case errors.Is(err, flease.ErrNoQuorum):
		return status.Error(codes.Aborted, err.Error())
	case errors.Is(err, flease.ErrClock):
		if reason := s.clock.Status().Reason; reason != "" {
			return status.Errorf(codes.FailedPrecondition, "%v; give members a clock source, or state the skew with --flease-max-skew (%s)", err, reason)
		}
		return status.Error(codes.FailedPrecondition, err.Error())
	}
	return status.FromContextError(err).Err()
}

// RegisterOff adds a Locks service that tells every caller how to turn Flease on.
func RegisterOff(server grpc.ServiceRegistrar) {
	description := lockpb.Locks_ServiceDesc
	description.Methods = nil
	for _, method := range lockpb.Locks_ServiceDesc.Methods {
		method.Handler = func(any, context.Context, func(any) error, grpc.UnaryServerInterceptor) (any, error) {
			return nil, status.Error(codes.FailedPrecondition, "Flease is off; start the members with --flease")
		}
		description.Methods = append(description.Methods, method)
	}
	server.RegisterService(&description, nil)
}

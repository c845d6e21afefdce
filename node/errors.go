package node

import (
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

var errStopping = status.Error(codes.Unavailable, "the member is stopping")

// refused is the answer to a call that the present state forbids.
func refused(format string, details ...any) error {
	return status.Errorf(codes.FailedPrecondition, format, details...)
}

// invalid is the answer to a call that no state would allow.
func invalid(format string, details ...any) error {
	return status.Errorf(codes.InvalidArgument, format, details...)
}

// describe is an error's text without its gRPC code.
func describe(err error) string { return status.Convert(err).Message() }

package etcdapi

import (
	"context"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

var errNoAuth = status.Error(codes.Unimplemented, "leaseguard: there are no users, roles or passwords: clients authenticate with mutual TLS")

// registerAuth answers every method of the Auth service with a pointer to what takes its place.
func registerAuth(server grpc.ServiceRegistrar) {
	refuse := func(any, context.Context, func(any) error, grpc.UnaryServerInterceptor) (any, error) {
		return nil, errNoAuth
	}
	service := pb.Auth_ServiceDesc
	service.Methods = nil
	for _, method := range pb.Auth_ServiceDesc.Methods {
		service.Methods = append(service.Methods, grpc.MethodDesc{MethodName: method.MethodName, Handler: refuse})
	}
	server.RegisterService(&service, pb.UnimplementedAuthServer{})
}

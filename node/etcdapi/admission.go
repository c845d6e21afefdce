package etcdapi

import (
	"context"
	"slices"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/mvccpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/encoding"
	protocodec "google.golang.org/grpc/encoding/proto"
	"google.golang.org/grpc/mem"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
)

// Left alone, gRPC reads every request whole before a handler sees it, and queues every reply whole however
// slowly it leaves. Here large ones take turns, so that a burst of them waits in the clients.
const (
	// maxMessageBytes is a little over maxRequestBytes, so that a write just over that gets etcd's error.
	maxMessageBytes = maxRequestBytes + 512<<10
	// streamWindow is what a client can send of a request that has not been admitted.
	streamWindow = 64 << 10
	// smallReplyBytes is the size up to which a reply needs no share.
	smallReplyBytes = 32 << 10
	// How long a client has to send a request, or to take a reply, before others are let past it.
	requestLapse = 500 * time.Millisecond
	replyLapse   = 5 * time.Second
)

// registerKV adds the KV service, with admission for the methods whose requests or replies can be large.
func (s *Server) registerKV(server grpc.ServiceRegistrar) {
	kv, service := &kvService{Server: s}, pb.KV_ServiceDesc
	// On the wire a unary call is a stream of one message each way, and a stream's handler chooses when to read.
	service.Streams = append(slices.Clone(service.Streams),
		grpc.StreamDesc{StreamName: "Put", Handler: admitted(s, kv.Put)},
		grpc.StreamDesc{StreamName: "Txn", Handler: admitted(s, kv.Txn)},
	)
	service.Methods = nil
	for _, method := range pb.KV_ServiceDesc.Methods {
		if method.MethodName != "Put" && method.MethodName != "Txn" {
			service.Methods = append(service.Methods, grpc.MethodDesc{MethodName: method.MethodName, Handler: s.metered(method.Handler)})
		}
	}
	server.RegisterService(&service, kv)
}

// admitted reads a request only once there is room for the largest, and then counts its size until it is done.
func admitted[Request any, Pointer interface {
	*Request
	proto.Message
}, Response proto.Message](s *Server, serve func(context.Context, Pointer) (Response, error)) grpc.StreamHandler {
	return func(_ any, stream grpc.ServerStream) error {
		share, err := s.requests.take(stream.Context(), maxMessageBytes, requestLapse)
		if err != nil {
			return err
		}
		defer share.release()
		request := Pointer(new(Request))
		if err := stream.RecvMsg(request); err != nil {
			return err
		}
		share.keep(int64(proto.Size(request)))
		response, err := serve(stream.Context(), request)
		if share.release(); err != nil {
			return err
		}
		reply, err := s.meter(stream.Context(), response)
		if err != nil {
			return err
		}
		return stream.SendMsg(reply)
	}
}

func (s *Server) metered(handler grpc.MethodHandler) grpc.MethodHandler {
	return func(service any, ctx context.Context, decode func(any) error, interceptor grpc.UnaryServerInterceptor) (any, error) {
		response, err := handler(service, ctx, decode, interceptor)
		if err != nil {
			return nil, err
		}
		return s.meter(ctx, response.(proto.Message))
	}
}

// meter waits until there is room to encode a reply, which so far shares the store's memory.
func (s *Server) meter(ctx context.Context, response proto.Message) (proto.Message, error) {
	size := replyBytes(response)
	if size <= smallReplyBytes {
		return response, nil
	}
	if limit := 4 * s.replies.bytes; size > limit {
		return nil, status.Errorf(codes.ResourceExhausted, "leaseguard: the request was carried out, but its reply of %d bytes exceeds %d", size, limit)
	}
	share, err := s.replies.take(ctx, size, replyLapse)
	if err != nil {
		return nil, rpctypes.ErrGRPCTimeout // Not "too many requests", which would say that a write was not made.
	}
	return &meteredReply{response, share}, nil
}

// meteredReply holds its share until gRPC has sent it. It is the pool to which gRPC returns its one buffer.
type meteredReply struct {
	proto.Message
	share *share
}

func (*meteredReply) Get(length int) *[]byte { return new(make([]byte, length)) }
func (r *meteredReply) Put(*[]byte)          { r.share.release() }

// codec is gRPC's own, except that it ties the buffer of a meteredReply to its share.
type codec struct{ encoding.CodecV2 }

func newCodec() codec { return codec{encoding.GetCodecV2(protocodec.Name)} }

func (c codec) Marshal(message any) (mem.BufferSlice, error) {
	reply, ok := message.(*meteredReply)
	if !ok {
		return c.CodecV2.Marshal(message)
	}
	data, err := proto.Marshal(reply.Message)
	return mem.BufferSlice{mem.NewBuffer(&data, reply)}, err
}

// replyBytes is about the encoded size of a reply of the KV service.
func replyBytes(response proto.Message) (size int64) {
	switch response := response.(type) {
	case *pb.RangeResponse:
		size = keyValueBytes(response.GetKvs()...)
	case *pb.PutResponse:
		size = keyValueBytes(response.GetPrevKv())
	case *pb.DeleteRangeResponse:
		size = keyValueBytes(response.GetPrevKvs()...)
	case *pb.TxnResponse:
		for _, op := range response.GetResponses() {
			size += replyBytes(op.GetResponseRange()) + replyBytes(op.GetResponsePut()) +
				replyBytes(op.GetResponseDeleteRange()) + replyBytes(op.GetResponseTxn())
		}
	}
	return size
}

// keyValueBytes is about the encoded size of key-values, any of which may be nil.
func keyValueBytes(kvs ...*mvccpb.KeyValue) (size int64) {
	const numbers = 32
	for _, kv := range kvs {
		if kv != nil {
			size += int64(len(kv.Key)+len(kv.Value)) + numbers
		}
	}
	return size
}

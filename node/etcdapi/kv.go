package etcdapi

import (
	"context"
	"errors"
	"iter"
	"slices"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/leaseguard/leaseguard/node/mvcc"
)

// chunkBytes is about the size of one message of a stream that has much to send.
const chunkBytes = 512 << 10

type kvService struct {
	pb.UnimplementedKVServer
	*Server
}

// read evaluates a query on the visible state if it is serializable, and otherwise on a linearizable one.
// differs is the limbo check of [Guard.Read].
//
// A revision is called future only after a round through the log. A linearizable read would not do: a deposed
// leader may still answer one, while its successor has shown a later revision in the header of an inherited read.
func read[Answer any](c *call, serializable bool, differs func(released, end *mvcc.State) bool, query func(*mvcc.State) (Answer, error)) (found Answer, err error) {
	state := c.Visible()
	if !serializable {
		if state, err = c.Read(c, differs); err != nil {
			return found, err
		}
	}
	if found, err = query(state); !errors.Is(err, rpctypes.ErrGRPCFutureRev) {
		return found, err
	}
	if _, err := c.propose(mvcc.BarrierCommand()); err != nil {
		return found, err
	}
	return query(c.Visible())
}

// propose returns a command's result, and as an error whatever kept it from being carried out.
func (c *call) propose(command []byte) (mvcc.Result, error) {
	if len(command) > maxRequestBytes {
		return mvcc.Result{}, rpctypes.ErrGRPCRequestTooLarge
	}
	result, err := c.Propose(c, command)
	switch {
	case err != nil:
		return result, err
	case result.Fatal != nil:
		return result, result.Fatal
	}
	return result, result.Err
}

func (s *kvService) Range(ctx context.Context, r *pb.RangeRequest) (*pb.RangeResponse, error) {
	if err := checkRange(r); err != nil {
		return nil, err
	}
	return answer(ctx, s.Server, func(c *call) (*pb.RangeResponse, error) {
		response, err := read(c, r.Serializable,
			func(released, end *mvcc.State) bool { return mvcc.RangeDiffers(released, end, r) },
			func(state *mvcc.State) (*pb.RangeResponse, error) { return state.Range(r) })
		if err != nil {
			return nil, err
		}
		s.fill(response.Header)
		return response, nil
	})
}

func (s *kvService) RangeStream(r *pb.RangeRequest, stream pb.KV_RangeStreamServer) error {
	if err := checkRange(r); err != nil {
		return err
	}
	if !mvcc.Streamable(r) {
		return status.Error(codes.Unimplemented, "RangeStream takes no sort order and no revision filter: use Range")
	}
	c, err := s.begin(stream.Context())
	if err != nil {
		return err
	}
	defer c.end()
	chunks, err := read(c, r.Serializable,
		func(released, end *mvcc.State) bool { return mvcc.RangeDiffers(released, end, r) },
		func(state *mvcc.State) (iter.Seq[*pb.RangeResponse], error) { return state.RangeChunks(r, chunkBytes) })
	if err != nil {
		return clientError(err)
	}
	return whileSending(s.stallLimit, func(progress func()) error {
		for chunk := range chunks {
			if chunk.Header != nil {
				s.fill(chunk.Header)
			}
			if err := stream.Send(&pb.RangeStreamResponse{RangeResponse: chunk}); err != nil {
				return err
			}
			progress()
		}
		return nil
	})
}

func (s *kvService) Put(ctx context.Context, r *pb.PutRequest) (*pb.PutResponse, error) {
	if err := checkPut(r); err != nil {
		return nil, err
	}
	return answer(ctx, s.Server, func(c *call) (*pb.PutResponse, error) {
		result, err := s.grow(c, mvcc.PutCommand(r, s.config.Quota))
		if err != nil {
			return nil, err
		}
		s.fill(result.Put.Header)
		return result.Put, nil
	})
}

func (s *kvService) DeleteRange(ctx context.Context, r *pb.DeleteRangeRequest) (*pb.DeleteRangeResponse, error) {
	if err := checkDelete(r); err != nil {
		return nil, err
	}
	return answer(ctx, s.Server, func(c *call) (*pb.DeleteRangeResponse, error) {
		result, err := c.propose(mvcc.DeleteCommand(r))
		if err != nil {
			return nil, err
		}
		s.fill(result.Delete.Header)
		return result.Delete, nil
	})
}

func (s *kvService) Txn(ctx context.Context, r *pb.TxnRequest) (*pb.TxnResponse, error) {
	if err := checkTxn(r); err != nil {
		return nil, err
	}
	return answer(ctx, s.Server, func(c *call) (*pb.TxnResponse, error) {
		response, err := s.txn(c, r)
		if err != nil {
			return nil, err
		}
		s.fill(response.Header)
		return response, nil
	})
}

func (s *kvService) txn(c *call, r *pb.TxnRequest) (*pb.TxnResponse, error) {
	if mvcc.ReadOnly(r) {
		return read(c, serializable(r),
			func(released, end *mvcc.State) bool { return mvcc.TxnDiffers(released, end, r) },
			func(state *mvcc.State) (*pb.TxnResponse, error) { return state.Txn(r) })
	}
	command, err := mvcc.TxnCommand(r, s.config.Quota)
	if err != nil {
		return nil, err
	}
	var result mvcc.Result
	if mvcc.TxnCost(r) > 0 {
		result, err = s.grow(c, command)
	} else {
		result, err = c.propose(command)
	}
	return result.Txn, err
}

// serializable reports whether a transaction asks for serializable reads and nothing else.
// One that only compares has not asked, so it is linearizable.
func serializable(r *pb.TxnRequest) bool {
	other := func(op *pb.RequestOp) bool { return !op.GetRequestRange().GetSerializable() }
	return len(r.Success)+len(r.Failure) > 0 && !slices.ContainsFunc(r.Success, other) && !slices.ContainsFunc(r.Failure, other)
}

func (s *kvService) Compact(ctx context.Context, r *pb.CompactionRequest) (*pb.CompactionResponse, error) {
	return answer(ctx, s.Server, func(c *call) (*pb.CompactionResponse, error) {
		result, err := c.propose(mvcc.CompactCommand(r.Revision))
		return &pb.CompactionResponse{Header: s.header(result.Revision)}, err
	})
}

package mvcc

import (
	"bytes"
	"cmp"
	"slices"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/mvccpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// plan is the way that a transaction takes. All comparisons, nested ones too, see the state before it,
// and everything that can fail is checked first, so a transaction never has to be undone.
type plan struct {
	succeeded bool
	ops       []*pb.RequestOp
	// nested has the plans of the transactions among ops, in order.
	nested []plan
}

func branch(request *pb.TxnRequest, succeeded bool) []*pb.RequestOp {
	if succeeded {
		return request.Success
	}
	return request.Failure
}

func (s *State) plan(request *pb.TxnRequest) (plan, error) {
	p := plan{succeeded: s.holds(request.Compare)}
	p.ops = branch(request, p.succeeded)
	for _, op := range p.ops {
		var err error
		switch op := op.Request.(type) {
		case *pb.RequestOp_RequestRange:
			revision := op.RequestRange.Revision
			if _, err = s.readable(revision); revision < 0 && revision < s.compacted {
				err = rpctypes.ErrGRPCCompacted
			}
		case *pb.RequestOp_RequestPut:
			err = s.checkPut(op.RequestPut)
		case *pb.RequestOp_RequestTxn:
			var nested plan
			nested, err = s.plan(op.RequestTxn)
			p.nested = append(p.nested, nested)
		}
		if err != nil {
			return plan{}, err
		}
	}
	return p, nil
}

// spareReplyKeys is how many more keys a transaction's reads may return than the store has.
const spareReplyKeys = 1 << 20

var errReplyTooLarge = status.Error(codes.ResourceExhausted, "leaseguard: the transaction was carried out, but its reads return too many keys")

// execution is a transaction under way.
type execution struct {
	state *State
	// write carries out a put or a deletion.
	write func(*pb.RequestOp) *pb.ResponseOp
	// room is the number of keys that reads may still return. They are skipped once it is negative.
	room int
}

// execute plans and runs a transaction. Unless a reply is wanted, it returns none.
func (s *State) execute(request *pb.TxnRequest, write func(*pb.RequestOp) *pb.ResponseOp, wanted bool) (*pb.TxnResponse, error) {
	p, err := s.plan(request)
	if err != nil {
		return nil, err
	}
	e := execution{state: s, write: write, room: -1}
	if wanted {
		e.room = s.Keys() + spareReplyKeys
	}
	response := e.run(p)
	switch {
	case !wanted:
		return nil, nil
	case e.room < 0:
		return nil, errReplyTooLarge
	}
	response.Header.Revision = s.revision
	return response, nil
}

func (e *execution) run(p plan) *pb.TxnResponse {
	response := &pb.TxnResponse{Header: &pb.ResponseHeader{}, Succeeded: p.succeeded, Responses: make([]*pb.ResponseOp, len(p.ops))}
	for i, op := range p.ops {
		switch request := op.Request.(type) {
		case *pb.RequestOp_RequestRange:
			if e.room >= 0 {
				read := e.state.rangeAt(request.RequestRange, cmp.Or(max(request.RequestRange.Revision, 0), e.state.revision))
				if read.More {
					read.Kvs = slices.Clone(read.Kvs) // Let go of those that were only sorted.
				}
				e.room -= len(read.Kvs)
				response.Responses[i] = &pb.ResponseOp{Response: &pb.ResponseOp_ResponseRange{ResponseRange: read}}
			}
		case *pb.RequestOp_RequestTxn:
			nested := e.run(p.nested[0])
			p.nested = p.nested[1:]
			response.Responses[i] = &pb.ResponseOp{Response: &pb.ResponseOp_ResponseTxn{ResponseTxn: nested}}
		default:
			response.Responses[i] = e.write(op)
		}
	}
	return response
}

// ReadOnly reports whether a transaction has only reads, in every branch.
func ReadOnly(request *pb.TxnRequest) bool {
	for _, ops := range [][]*pb.RequestOp{request.Success, request.Failure} {
		for _, op := range ops {
			nested := op.GetRequestTxn()
			if op.GetRequestRange() == nil && (nested == nil || !ReadOnly(nested)) {
				return false
			}
		}
	}
	return true
}

// Txn answers a transaction, which must be [ReadOnly]. The header has only the revision.
func (s *State) Txn(request *pb.TxnRequest) (*pb.TxnResponse, error) {
	return s.execute(request, nil, true)
}

// TxnCost returns what the puts of a transaction's costlier branch add to [State.Size].
func TxnCost(request *pb.TxnRequest) int64 {
	cost := func(ops []*pb.RequestOp) (sum int64) {
		for _, op := range ops {
			if put := op.GetRequestPut(); put != nil {
				sum += putCost(put)
			} else if nested := op.GetRequestTxn(); nested != nil {
				sum += TxnCost(nested)
			}
		}
		return sum
	}
	return max(cost(request.Success), cost(request.Failure))
}

// holds reports whether every comparison is true of every key that it covers.
func (s *State) holds(comparisons []*pb.Compare) bool {
	for _, c := range comparisons {
		found := false
		for r := range s.scan(Span{c.Key, c.RangeEnd}, s.revision) {
			if found = true; !compare(c, &r.KeyValue) {
				return false
			}
		}
		if !found && (c.Target == pb.Compare_VALUE || !compare(c, nil)) {
			return false
		}
	}
	return true
}

// compare evaluates one comparison. kv is nil for a missing key, whose numbers are all zero.
func compare(c *pb.Compare, kv *mvccpb.KeyValue) bool {
	var order int
	switch c.Target {
	case pb.Compare_VALUE:
		order = bytes.Compare(kv.GetValue(), c.GetValue())
	case pb.Compare_VERSION:
		order = cmp.Compare(kv.GetVersion(), c.GetVersion())
	case pb.Compare_CREATE:
		order = cmp.Compare(kv.GetCreateRevision(), c.GetCreateRevision())
	case pb.Compare_MOD:
		order = cmp.Compare(kv.GetModRevision(), c.GetModRevision())
	case pb.Compare_LEASE:
		order = cmp.Compare(kv.GetLease(), c.GetLease())
	}
	switch c.Result {
	case pb.Compare_EQUAL:
		return order == 0
	case pb.Compare_NOT_EQUAL:
		return order != 0
	case pb.Compare_GREATER:
		return order > 0
	case pb.Compare_LESS:
		return order < 0
	}
	return true
}

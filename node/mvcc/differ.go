package mvcc

import (
	"slices"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
)

// The functions here tell whether a read may get different answers, its header aside, from a state and a
// later one, or from any between them. They err towards yes.

// RangeDiffers is the test for a Range.
func RangeDiffers(earlier, later *State, request *pb.RangeRequest) bool {
	if request.Revision > 0 {
		if request.Revision < later.compacted {
			return request.Revision >= earlier.compacted
		}
		if request.Revision <= earlier.revision {
			return false
		}
	}
	return spanDiffers(earlier, later, Span{request.Key, request.RangeEnd})
}

// TxnDiffers is the test for a [ReadOnly] transaction.
func TxnDiffers(earlier, later *State, request *pb.TxnRequest) bool {
	for _, c := range request.Compare {
		if spanDiffers(earlier, later, Span{c.Key, c.RangeEnd}) {
			return true
		}
	}
	return slices.ContainsFunc(branch(request, later.holds(request.Compare)), func(op *pb.RequestOp) bool {
		if nested := op.GetRequestTxn(); nested != nil {
			return TxnDiffers(earlier, later, nested)
		}
		read := op.GetRequestRange()
		// In a transaction a negative revision can count as compacted.
		return read.Revision < 0 && earlier.compacted != later.compacted || RangeDiffers(earlier, later, read)
	})
}

// LeasesDiffer is the test for the list of leases.
func LeasesDiffer(earlier, later *State) bool {
	return earlier.leases.grants != later.leases.grants || earlier.Leases() != later.Leases()
}

func spanDiffers(earlier, later *State, span Span) bool {
	if later.compacted > earlier.revision {
		return true // The history no longer tells.
	}
	if span.Single() {
		r, ok := later.keys.Get(treeKey(span.Key))
		if !ok {
			r, ok = later.graves.Get(treeKey(span.Key))
		}
		return ok && r.ModRevision > earlier.revision
	}
	for c := range later.Changes(earlier.revision + 1) {
		if span.Contains(c.Key()) {
			return true
		}
	}
	return false
}

package mvcc

import (
	"bytes"
	"errors"
	"maps"
	"slices"
	"testing"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/mvccpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/protobuf/proto"
	"pgregory.net/rapid"
)

// model is the plainest store: a whole copy of the keys for each revision.
type model struct {
	revisions []map[string]*mvccpb.KeyValue // Index 0 is unused.
	compacted int64
	leases    map[int64]bool
}

func (m *model) revision() int64 { return int64(len(m.revisions) - 1) }

// change makes a new revision if edit changes anything.
func (m *model) change(edit func(keys map[string]*mvccpb.KeyValue)) {
	keys := maps.Clone(m.revisions[m.revision()])
	if edit(keys); !maps.Equal(keys, m.revisions[m.revision()]) {
		m.revisions = append(m.revisions, keys)
	}
}

func (m *model) put(keys map[string]*mvccpb.KeyValue, r *pb.PutRequest) {
	kv := &mvccpb.KeyValue{Key: r.Key, Value: r.Value, Lease: r.Lease, CreateRevision: m.revision() + 1, ModRevision: m.revision() + 1, Version: 1}
	if old := keys[string(r.Key)]; old != nil {
		kv.CreateRevision, kv.Version = old.CreateRevision, old.Version+1
	}
	keys[string(r.Key)] = kv
}

func (m *model) read(span Span, revision int64) (kvs []*mvccpb.KeyValue) {
	for _, key := range slices.Sorted(maps.Keys(m.revisions[revision])) {
		if span.Contains([]byte(key)) {
			kvs = append(kvs, m.revisions[revision][key])
		}
	}
	return kvs
}

// events returns what a watcher of everything sees at one revision, in key order.
func (m *model) events(revision int64) (events []*mvccpb.Event) {
	before, after := m.revisions[revision-1], m.revisions[revision]
	both := maps.Clone(before)
	maps.Copy(both, after)
	for _, key := range slices.Sorted(maps.Keys(both)) {
		event := &mvccpb.Event{Kv: after[key]}
		if event.Kv == nil {
			event = &mvccpb.Event{Type: mvccpb.Event_DELETE, Kv: &mvccpb.KeyValue{Key: []byte(key), ModRevision: revision}}
		}
		if revision > m.compacted {
			event.PrevKv = before[key]
		}
		if before[key] != after[key] {
			events = append(events, event)
		}
	}
	return events
}

var (
	anyKey   = rapid.Map(rapid.StringMatching(`[a-d][a-c]?`), func(s string) []byte { return []byte(s) })
	anyValue = rapid.SliceOfN(rapid.Byte(), 0, 3)
	anySpan  = rapid.Custom(func(t *rapid.T) Span {
		return Span{anyKey.Draw(t, "key"), rapid.OneOf(rapid.Just([]byte(nil)), rapid.Just([]byte{0}), anyKey).Draw(t, "end")}
	})
)

// machine drives a store and the model alike.
type machine struct {
	model
	store *Store
	// past has states handed out earlier, with what they held then.
	past []pastState
}

type pastState struct {
	state    *State
	snapshot []byte
}

func newMachine() *machine {
	return &machine{store: New(), model: model{revisions: []map[string]*mvccpb.KeyValue{nil, {}}, compacted: -1, leases: map[int64]bool{}}}
}

func (m *machine) apply(t *rapid.T, command []byte, want error) {
	if result := m.store.Apply(1, command, rapid.Bool().Draw(t, "awaited")); result.Fatal != nil || !errors.Is(result.Err, want) {
		t.Fatalf("Apply: %+v, want the error %v", result, want)
	}
}

func errorIf(condition bool, err error) error {
	if condition {
		return err
	}
	return nil
}

func (m *machine) writes() map[string]func(*rapid.T) {
	put := func(t *rapid.T) {
		r := &pb.PutRequest{Key: anyKey.Draw(t, "key"), Value: anyValue.Draw(t, "value"), Lease: rapid.Int64Range(0, 2).Draw(t, "lease")}
		ok := r.Lease == 0 || m.leases[r.Lease]
		if m.apply(t, PutCommand(r, noQuota), errorIf(!ok, rpctypes.ErrGRPCLeaseNotFound)); ok {
			m.change(func(keys map[string]*mvccpb.KeyValue) { m.put(keys, r) })
		}
	}
	return map[string]func(*rapid.T){
		"put": put, "put again": put,
		"put several": func(t *rapid.T) {
			txn := &pb.TxnRequest{}
			m.change(func(keys map[string]*mvccpb.KeyValue) {
				for _, key := range rapid.SliceOfNDistinct(anyKey, 0, 8, func(k []byte) string { return string(k) }).Draw(t, "keys") {
					txn.Success = append(txn.Success, putOp(string(key), "v"))
					m.put(keys, &pb.PutRequest{Key: key, Value: []byte("v")})
				}
			})
			m.apply(t, txnCommand(txn), nil)
		},
		"delete": func(t *rapid.T) {
			span := anySpan.Draw(t, "span")
			m.apply(t, DeleteCommand(&pb.DeleteRangeRequest{Key: span.Key, RangeEnd: span.End}), nil)
			m.change(func(keys map[string]*mvccpb.KeyValue) {
				maps.DeleteFunc(keys, func(_ string, kv *mvccpb.KeyValue) bool { return span.Contains(kv.Key) })
			})
		},
		"compact": func(t *rapid.T) {
			revision := rapid.Int64Range(m.compacted, m.revision()).Draw(t, "revision")
			m.apply(t, CompactCommand(revision), errorIf(revision == m.compacted, rpctypes.ErrGRPCCompacted))
			m.compacted = revision
		},
		"grant or revoke": func(t *rapid.T) {
			id := rapid.Int64Range(1, 2).Draw(t, "id")
			if m.leases[id] = !m.leases[id]; m.leases[id] {
				m.apply(t, GrantCommand(id, 5, noQuota), nil)
				return
			}
			m.apply(t, RevokeCommand(id), nil)
			m.change(func(keys map[string]*mvccpb.KeyValue) {
				maps.DeleteFunc(keys, func(_ string, kv *mvccpb.KeyValue) bool { return kv.Lease == id })
			})
		},
	}
}

func equal[M proto.Message](a, b []M) bool {
	return slices.EqualFunc(a, b, func(x, y M) bool { return proto.Equal(x, y) })
}

func (m *machine) checkRange(t *rapid.T, state *State) {
	span, revision := anySpan.Draw(t, "span"), rapid.Int64Range(max(m.compacted, 1), m.revision()).Draw(t, "revision")
	request := &pb.RangeRequest{Key: span.Key, RangeEnd: span.End, Revision: revision, Limit: rapid.Int64Range(0, 4).Draw(t, "limit")}
	want := &pb.RangeResponse{Header: &pb.ResponseHeader{Revision: m.revision()}, Kvs: m.read(span, revision)}
	if want.Count = int64(len(want.Kvs)); request.Limit > 0 && want.Count > request.Limit {
		want.Kvs, want.More = want.Kvs[:request.Limit], true
	}
	if got, err := state.Range(request); err != nil || !proto.Equal(got, want) {
		t.Fatalf("Range(%v) = %v, %v, want %v", request, got, err, want)
	}
	chunks, _ := state.RangeChunks(request, 2*recordOverhead)
	merged := &pb.RangeResponse{}
	for chunk := range chunks {
		proto.Merge(merged, chunk)
	}
	if !proto.Equal(merged, want) {
		t.Fatalf("RangeChunks(%v) add up to %v, want %v", request, merged, want)
	}
}

func (m *machine) checkHistory(t *rapid.T, state *State) {
	var got, want []*mvccpb.Event
	var size int64
	for revision := max(m.compacted, 2); revision <= m.revision(); revision++ {
		want = append(want, m.events(revision)...)
	}
	for change := range state.Changes(0) {
		got = append(got, change.Event(true))
	}
	slices.SortStableFunc(got, func(a, b *mvccpb.Event) int {
		return 2*int(a.Kv.ModRevision-b.Kv.ModRevision) + bytes.Compare(a.Kv.Key, b.Kv.Key)
	})
	if !equal(got, want) {
		t.Fatalf("the history is %v, want %v", got, want)
	}
	for _, event := range want {
		if event.PrevKv != nil {
			size += int64(len(event.PrevKv.Key)+len(event.PrevKv.Value)) + recordOverhead
		}
		if event.Type == mvccpb.Event_DELETE {
			size += int64(len(event.Kv.Key)) + tombstoneOverhead
		}
	}
	for _, kv := range m.revisions[m.revision()] {
		size += int64(len(kv.Key)+len(kv.Value)) + recordOverhead
	}
	if size += int64(state.Leases()) * leaseOverhead; state.Size() != size {
		t.Fatalf("Size is %d, want %d", state.Size(), size)
	}
}

func TestStoreAgreesWithModel(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m := newMachine()
		actions := m.writes()
		actions["restore"] = func(t *rapid.T) {
			before := snapshot(m.store.State())
			if err := m.store.Restore(bytes.NewReader(before)); err != nil {
				t.Fatal(err)
			}
			if !bytes.Equal(snapshot(m.store.State()), before) {
				t.Fatal("a restored store writes another snapshot")
			}
		}
		actions[""] = func(t *rapid.T) {
			state := m.store.State()
			m.checkRange(t, state)
			m.checkHistory(t, state)
			m.past = append(m.past, pastState{state, snapshot(state)})
		}
		t.Repeat(actions)
		for i, past := range m.past {
			if !bytes.Equal(snapshot(past.state), past.snapshot) {
				t.Fatalf("state %d changed after it was handed out", i)
			}
		}
	})
}

// outcome is all of a transaction's answer but its headers.
func outcome(state *State, txn *pb.TxnRequest) (*pb.TxnResponse, error) {
	response, err := state.Txn(txn)
	if err == nil {
		response.Header = nil
		response.Responses[0].GetResponseRange().Header = nil
	}
	return response, err
}

// A read that the limbo check lets through must get one answer from every state in the region.
func TestUnchangedReadsHaveOneAnswer(t *testing.T) {
	var passed, held int
	rapid.Check(t, func(t *rapid.T) {
		m := newMachine()
		var states []*State
		actions := m.writes()
		actions[""] = func(*rapid.T) { states = append(states, m.store.State()) }
		t.Repeat(actions)
		for range 30 {
			from := rapid.IntRange(0, len(states)-1).Draw(t, "from")
			region := states[from:min(len(states), from+rapid.IntRange(1, 5).Draw(t, "length"))]
			last := region[len(region)-1]
			span, compared := anySpan.Draw(t, "span"), anySpan.Draw(t, "compared")
			read := &pb.RangeRequest{Key: span.Key, RangeEnd: span.End, Revision: rapid.Int64Range(-2, last.Revision()).Draw(t, "revision")}
			ops := []*pb.RequestOp{{Request: &pb.RequestOp_RequestRange{RequestRange: read}}}
			txn := &pb.TxnRequest{Compare: []*pb.Compare{{Key: compared.Key, RangeEnd: compared.End}}, Success: ops, Failure: ops}
			if TxnDiffers(region[0], last, txn) {
				held++
				continue
			}
			passed++
			want, wantErr := outcome(last, txn)
			for _, state := range region {
				// A state that lacks the revision gives no answer: the caller waits.
				if got, err := outcome(state, txn); read.Revision <= state.Revision() && (!errors.Is(err, wantErr) || !proto.Equal(got, want)) {
					t.Fatalf("%v gives %v, %v at revision %d and %v, %v at %d", txn, got, err, state.Revision(), want, wantErr, last.Revision())
				}
			}
		}
	})
	if passed < 100 || held < 100 {
		t.Errorf("%d reads passed and %d were held: too few to tell", passed, held)
	}
}

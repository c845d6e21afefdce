package leaseguard_test

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"strings"
	"time"

	"github.com/hashicorp/raft"

	"github.com/leaseguard/leaseguard/leaseguard"
)

// table is an immutable state. A large one would be a copy-on-write tree.
type table map[string]string

func (t table) WriteTo(w io.Writer) (int64, error) {
	text, err := json.Marshal(t)
	if err != nil {
		return 0, err
	}
	n, err := w.Write(text)
	return int64(n), err
}

// store applies commands of the form KEY=VALUE. The result is the value replaced.
type store struct {
	current table
}

func (s *store) Apply(command leaseguard.Command) (string, error) {
	key, value, _ := strings.Cut(string(command.Data), "=")
	previous, next := s.current[key], table{}
	maps.Copy(next, s.current)
	next[key], s.current = value, next
	return previous, nil
}

func (s *store) State() table { return s.current }

func (s *store) Restore(r io.Reader) error {
	s.current = nil
	return json.NewDecoder(r).Decode(&s.current)
}

// get is a linearizable read of one key.
func get(ctx context.Context, guard *leaseguard.Guard[table, string], key string) (string, error) {
	state, err := guard.Read(ctx, func(before, after table) bool { return before[key] != after[key] })
	return state[key], err
}

func Example() {
	config := raft.DefaultConfig()
	config.LocalID, config.LogOutput = "a", io.Discard
	config.HeartbeatTimeout, config.ElectionTimeout, config.LeaderLeaseTimeout = 50*time.Millisecond, 50*time.Millisecond, 50*time.Millisecond
	address, transport := raft.NewInmemTransport("")
	disk := raft.NewInmemStore()

	// This takes the place of raft.NewRaft.
	guard, err := leaseguard.New(leaseguard.Config[table]{
		Raft: config, Logs: disk, Stable: disk, Snapshots: raft.NewInmemSnapshotStore(), Transport: transport,
		LeaseDuration: 500 * time.Millisecond,
	}, &store{})
	if err != nil {
		panic(err)
	}
	defer guard.Close()
	if err := guard.Raft().BootstrapCluster(raft.Configuration{Servers: []raft.Server{{ID: "a", Address: address}}}).Error(); err != nil {
		panic(err)
	}
	for term, changed := guard.Cleared(); term == 0; term, changed = guard.Cleared() {
		<-changed
	}

	ctx := context.Background()
	if _, err := guard.Propose(ctx, []byte("greeting=hello")); err != nil {
		panic(err)
	}
	// The write's entry is the lease, so this read needs no other member.
	fmt.Println(get(ctx, guard, "greeting"))
	// Output: hello <nil>
}

package compat

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"go.etcd.io/etcd/api/v3/mvccpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/protobuf/proto"
)

func dump(t *testing.T, s *server) *clientv3.GetResponse {
	t.Helper()
	return must(s.client.Get(testContext(t), "\x00", clientv3.WithFromKey()))(t)
}

// populate writes more keys than fit a page of an import, with history, binary data, a large value and leases.
func populate(t *testing.T, s *server) (lease clientv3.LeaseID) {
	ctx := testContext(t)
	for batch := range 4 {
		var puts []clientv3.Op
		for i := range 100 {
			puts = append(puts, clientv3.OpPut(fmt.Sprint("key/", batch*60+i), fmt.Sprint("value/", batch)))
		}
		must(s.client.Txn(ctx).Then(puts...).Commit())(t)
	}
	lease = must(s.client.Grant(ctx, 3600))(t).ID
	must(s.client.Grant(ctx, 1800))(t)
	must(s.client.Delete(ctx, "key/7", clientv3.WithPrefix()))(t)
	must(s.client.Put(ctx, "\x00", "\xff\x00"))(t)
	must(s.client.Put(ctx, "\xff\xff", strings.Repeat("v", 1<<20)))(t)
	must(s.client.Put(ctx, "leased", "", clientv3.WithLease(lease)))(t)
	return lease
}

// wantRestored starts a new cluster from a backup, and requires what populate wrote on each of its members.
func wantRestored(t *testing.T, file string, source *clientv3.GetResponse, lease clientv3.LeaseID) {
	members, ctx := newCluster(t, 3), testContext(t)
	cli := command{t: t, program: members[0].program}
	revision := cli.prints(`begins at revision (\d+)`, "snapshot", "restore", file, "--data-dir", members[0].dataDir)
	for _, m := range members.start(t) {
		got := dump(t, m)
		if !slices.EqualFunc(got.Kvs, source.Kvs, func(a, b *mvccpb.KeyValue) bool { return proto.Equal(a, b) }) || fmt.Sprint(got.Header.Revision) != revision {
			t.Fatalf("%s has %d keys at revision %d, and they differ from the %d wanted at %s", m.name, got.Count, got.Header.Revision, source.Count, revision)
		}
	}
	client := members[1].client
	// A client that saw more of the old cluster than the backup has must list again.
	if response := <-client.Watch(ctx, "leased", clientv3.WithRev(source.Header.Revision+1000)); !errors.Is(response.Err(), rpctypes.ErrCompacted) {
		t.Errorf("a watch from a revision of the old cluster gives %v", response.Err())
	}
	if leases, alive := must(client.Leases(ctx))(t).Leases, must(client.KeepAliveOnce(ctx, lease))(t); len(leases) != 2 || alive.TTL != 3600 {
		t.Errorf("the leases are %v, and one has a TTL of %d", leases, alive.TTL)
	}
	must(client.Revoke(ctx, lease))(t)

	members[0].stop(syscall.SIGTERM)
	cli.fails(`belongs to a cluster`, "snapshot", "restore", file, "--data-dir", members[0].dataDir)
	members[0].restart(t, syscall.SIGTERM)
	if got := dump(t, members[0]).Count; got != source.Count-1 {
		t.Errorf("%d keys are left after revoking the lease and a restart, want %d", got, source.Count-1)
	}
}

func TestSaveInspectAndRestore(t *testing.T) {
	t.Parallel()
	source, folder := newCluster(t, 1).start(t)[0], t.TempDir()
	lease, file, cli := populate(t, source), filepath.Join(folder, "backup"), command{t: t, program: source.program}
	want := dump(t, source)
	cli.prints(fmt.Sprintf(`^Saved %d keys at revision %d `, want.Count, want.Header.Revision), "snapshot", "save", file, "--endpoints", source.endpoint)
	source.stop(syscall.SIGTERM)
	cli.fails(`connecting to .*refused`, "snapshot", "save", file, "--endpoints", source.endpoint)
	cli.prints(fmt.Sprintf(`^{"revision":%d,"compactedRevision":0,"keys":%d,"leases":2,`, want.Header.Revision, want.Count), "snapshot", "inspect", file, "--json")
	wantRestored(t, file, want, lease)

	content := must(os.ReadFile(file))(t)
	content[len(content)/2]++
	if err := os.WriteFile(file, content, 0o600); err != nil {
		t.Fatal(err)
	}
	cli.fails(`damaged`, "snapshot", "inspect", file)
	cli.fails(`damaged`, "snapshot", "restore", file, "--data-dir", filepath.Join(folder, "data"))
	if left := must(os.ReadDir(folder))(t); len(left) != 1 {
		t.Errorf("failed commands left %v behind", left)
	}
}

func TestMigrationFromEtcd(t *testing.T) {
	t.Parallel()
	etcd, folder, ctx := startEtcd(t, "--bcrypt-cost", "4"), t.TempDir(), testContext(t)
	lease, file, cli := populate(t, etcd), filepath.Join(folder, "backup"), command{t: t, program: leaseguardProgram(t)}
	want := dump(t, etcd)
	cli.fails(`snapshot of etcd.*snapshot import`, "snapshot", "save", file, "--endpoints", etcd.endpoint)
	if left := must(os.ReadDir(folder))(t); len(left) != 0 {
		t.Errorf("a failed save left %v behind", left)
	}

	must(etcd.client.UserAdd(ctx, "root", "secret"))(t)
	must(etcd.client.UserGrantRole(ctx, "root", "root"))(t)
	must(etcd.client.AuthEnable(ctx))(t)
	cli.fails(`user name is empty`, "snapshot", "import", file, "--endpoints", etcd.endpoint)
	cli.env = []string{"ETCDCTL_PASSWORD=secret"}
	cli.prints(fmt.Sprintf(`^Imported %d keys and 2 leases at revision %d `, want.Count, want.Header.Revision),
		"snapshot", "import", file, "--endpoints", etcd.endpoint, "--user", "root")
	wantRestored(t, file, want, lease)
}

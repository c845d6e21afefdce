package compat

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/leaseguard/leaseguard/internal/testbin"
)

// command runs a program, with some arguments always given.
type command struct {
	t       *testing.T
	program string
	args    []string
	input   string
	env     []string
}

func etcdctl(t *testing.T, endpoints ...string) command {
	return command{t: t, program: testbin.Tool(t, "etcdctl"), args: []string{
		"--endpoints", strings.Join(endpoints, ","), "--command-timeout", patience.String(), "--dial-timeout", patience.String(),
	}}
}

func (c command) try(args ...string) (string, error) {
	cmd := exec.CommandContext(testContext(c.t), c.program, slices.Concat(c.args, args)...)
	cmd.Stdin, cmd.Env = strings.NewReader(c.input), append(cmd.Environ(), c.env...)
	output, err := cmd.CombinedOutput()
	return string(output), err
}

func (c command) expect(succeeds bool, pattern string, args []string) string {
	c.t.Helper()
	output, err := c.try(args...)
	found := regexp.MustCompile(pattern).FindStringSubmatch(output)
	if (err == nil) != succeeds || found == nil {
		c.t.Fatalf("%s %q: %v, with output that should match %q:\n%s", filepath.Base(c.program), args, err, pattern, output)
	}
	return found[len(found)-1]
}

// prints requires success and output that matches a pattern, whose last group it returns.
func (c command) prints(pattern string, args ...string) string {
	c.t.Helper()
	return c.expect(true, pattern, args)
}

func (c command) fails(pattern string, args ...string) {
	c.t.Helper()
	c.expect(false, pattern, args)
}

func (c command) background(args ...string) *process {
	p := newProcess(c.t, args[0], c.program, "", slices.Concat(c.args, args)...)
	p.start(c.t)
	return p
}

func (p *process) awaitOutput(t *testing.T, pattern string) {
	t.Helper()
	p.await(t, "prints "+pattern, func() bool { return regexp.MustCompile(pattern).MatchString(p.log()) })
}

func TestEtcdctl(t *testing.T) {
	t.Parallel()
	members := newCluster(t, 3).start(t)
	for _, test := range []struct {
		name string
		run  func(*testing.T, command, cluster)
	}{
		{"put, get, del and txn", etcdctlKeys}, {"watch", etcdctlWatch}, {"lease", etcdctlLease}, {"lock", etcdctlLock},
		{"elect", etcdctlElect}, {"compaction", etcdctlCompaction}, {"endpoint", etcdctlEndpoint},
		{"move-leader", etcdctlMoveLeader}, {"snapshot save", etcdctlSnapshot}, {"member", etcdctlMember},
	} {
		t.Run(test.name, func(t *testing.T) { test.run(t, etcdctl(t, members.endpoints()...), members) })
	}
}

func etcdctlKeys(_ *testing.T, ctl command, _ cluster) {
	ctl.prints(`^OK\n$`, "put", "k/1", "one")
	ctl.prints(`^OK\n$`, "put", "k/2", "two")
	ctl.prints(`^OK\nk/1\none\n$`, "put", "k/1", "uno", "--prev-kv")
	ctl.prints(`^k/1\nuno\nk/2\ntwo\n$`, "get", "k/", "--prefix")
	ctl.prints(`^k/2\ntwo\n$`, "get", "k/", "--prefix", "--order", "DESCEND", "--limit", "1")
	ctl.input = "value(\"k/1\") = \"uno\"\n\nput k/3 three\n\nget k/2\n\n"
	ctl.prints(`^SUCCESS\n\nOK\n$`, "txn")
	ctl.prints(`^1\n$`, "del", "k/1")
	ctl.prints(`^FAILURE\n\nk/2\ntwo\n$`, "txn")
	ctl.prints(`^2\n$`, "del", "k/", "--prefix")
	ctl.fails(`mutual TLS`, "auth", "status")
}

const revisionPattern = `"Revision" : (\d+)`

func etcdctlWatch(t *testing.T, ctl command, _ cluster) {
	revision := ctl.prints(revisionPattern, "put", "w/1", "past", "-w", "fields")
	watch := ctl.background("watch", "w/", "--prefix", "--prev-kv", "--rev", revision)
	watch.awaitOutput(t, `^PUT\nw/1\npast\n$`)
	ctl.prints(`1`, "del", "w/1")
	watch.awaitOutput(t, `\nDELETE\nw/1\npast\nw/1\n\n$`)
}

func etcdctlLease(t *testing.T, ctl command, _ cluster) {
	id := ctl.prints(`^lease (\w+) granted with TTL\(600s\)`, "lease", "grant", "600")
	ctl.prints(`OK`, "put", "leased", "1", "--lease", id)
	ctl.prints(`remaining\(\d+s\), attached keys\(\[leased\]\)`, "lease", "timetolive", id, "--keys")
	ctl.prints(`keepalived with TTL\(600\)`, "lease", "keep-alive", "--once", id)
	ctl.prints(id, "lease", "list")
	ctl.prints(`revoked`, "lease", "revoke", id)
	ctl.prints(`^$`, "get", "leased")
	ctl.fails(`requested lease not found`, "lease", "revoke", id)

	short := ctl.prints(`^lease (\w+)`, "lease", "grant", "2")
	eventually(t, "the lease expires", func() bool {
		return strings.Contains(ctl.prints(`.*`, "lease", "timetolive", short), "already expired")
	})
}

// awaitQueue waits until a lock or an election has two contenders.
func awaitQueue(t *testing.T, ctl command, name string) {
	eventually(t, "two contend for "+name, func() bool {
		return ctl.prints(`"Count" : (\d+)`, "get", name+"/", "--prefix", "--count-only", "-w", "fields") == "2"
	})
}

func etcdctlLock(t *testing.T, ctl command, _ cluster) {
	holder := ctl.background("lock", "door", "--ttl", "120")
	holder.awaitOutput(t, `^door/\w+\n`)
	waiter := ctl.background("lock", "door", "--ttl", "120")
	if awaitQueue(t, ctl, "door"); waiter.log() != "" {
		t.Fatalf("the lock was given twice: %s", waiter.log())
	}
	holder.stop(syscall.SIGINT)
	waiter.awaitOutput(t, `^door/\w+\n`)
	waiter.stop(syscall.SIGINT)
	ctl.prints(`^inside\n$`, "lock", "door", "echo", "inside")
}

func etcdctlElect(t *testing.T, ctl command, _ cluster) {
	first := ctl.background("elect", "chair", "first")
	first.awaitOutput(t, `\nfirst\n`)
	observer, second := ctl.background("elect", "--listen", "chair"), ctl.background("elect", "chair", "second")
	observer.awaitOutput(t, `\nfirst\n$`)
	if awaitQueue(t, ctl, "chair"); second.log() != "" {
		t.Fatalf("two were elected: %s", second.log())
	}
	first.stop(syscall.SIGINT)
	second.awaitOutput(t, `\nsecond\n`)
	observer.awaitOutput(t, `\nsecond\n$`)
}

func etcdctlCompaction(_ *testing.T, ctl command, _ cluster) {
	old, current := ctl.prints(revisionPattern, "put", "c", "old", "-w", "fields"), ctl.prints(revisionPattern, "put", "c", "new", "-w", "fields")
	ctl.prints(`^c\nold\n$`, "get", "c", "--rev", old)
	ctl.prints(`^compacted revision `+current, "compaction", current, "--physical")
	ctl.fails(`required revision has been compacted`, "get", "c", "--rev", old)
	ctl.fails(`required revision has been compacted`, "watch", "c", "--rev", old)
	ctl.prints(`(Finished defragmenting.*\n){3}`, "defrag")
}

func etcdctlEndpoint(t *testing.T, ctl command, members cluster) {
	ctl.prints(`^(.* is healthy.*\n){3}$`, "endpoint", "health", "--cluster")
	ctl.prints(`^(127\.0\.0\.1:\d+, \w+, 3\.7\.0, .*\n){3}$`, "endpoint", "status")
	ctl.prints(`IS LEADER`, "endpoint", "status", "--cluster", "-w", "table")
	revision := ctl.prints(revisionPattern, "put", "hashed", "1", "-w", "fields")
	hash := etcdctl(t, members[0].endpoint).prints(`, (\d+), `, "endpoint", "hashkv", "--rev", revision)
	ctl.prints(`^(\S+, `+hash+`, .*\n){3}$`, "endpoint", "hashkv", "--rev", revision)
}

func etcdctlMoveLeader(t *testing.T, ctl command, members cluster) {
	_, follower := members.leader(t)
	id := follower.status(t).Header.MemberId
	ctl.prints(fmt.Sprintf(`Leadership transferred from +\w+ to +%x`, id), "move-leader", fmt.Sprintf("%x", id))
	if leader, _ := members.leader(t); leader != follower {
		t.Errorf("%s leads, want %s", leader.name, follower.name)
	}
	ctl.fails(`bad leader transferee`, "move-leader", "1")
}

func etcdctlSnapshot(t *testing.T, ctl command, members cluster) {
	revision, file := ctl.prints(revisionPattern, "put", "saved", "1", "-w", "fields"), filepath.Join(t.TempDir(), "backup")
	etcdctl(t, members[1].endpoint).prints(`Snapshot saved at`, "snapshot", "save", file)
	command{t: t, program: members[0].program}.prints(`Revision: +`+revision+`\n`, "snapshot", "inspect", file)
}

func etcdctlMember(t *testing.T, ctl command, members cluster) {
	ctl.prints(`^(\w+, started, n\d, http://\S+, http://\S+, false\n){3}$`, "member", "list")
	ctl.prints(`OK`, "put", "before", "joining")
	ctl.fails(`Peer URLs already exists`, "member", "add", "again", "--peer-urls", "http://"+members[0].peer)
	ctl.fails(`member not found`, "member", "remove", "1")
	for _, learner := range []bool{true, false} {
		joiner := newMember(t, members[0].program, "joiner")
		joiner.start(t)
		joiner.await(t, "runs", func() bool { return fetch(joiner.metrics) != nil })
		id := ctl.prints(`Member +(\w+) added`, "member", "add", "joiner", "--peer-urls", "http://"+joiner.peer, fmt.Sprint("--learner=", learner))
		ctl.prints(fmt.Sprintf(`%s, .*, %v\n`, id, learner), "member", "list")
		if learner {
			eventually(t, "the learner is promoted", func() bool {
				output, err := ctl.try("member", "promote", id)
				if err != nil && !strings.Contains(output, "in sync with leader") {
					t.Fatal(output)
				}
				return err == nil
			})
		}
		ctl.fails(`can only promote a learner member`, "member", "promote", id)
		joiner.awaitReady(t)
		etcdctl(t, joiner.endpoint).prints(`joining`, "get", "before")
		ctl.prints(`removed from cluster`, "member", "remove", id)
		ctl.prints(`^(.*\n){3}$`, "member", "list")
	}
}

func TestEtcdctlAlarm(t *testing.T) {
	t.Parallel()
	ctl := etcdctl(t, newCluster(t, 1, "--quota", "8Mi").start(t).endpoints()...)
	ctl.prints(`^$`, "alarm", "list")
	large := ctl
	large.input = strings.Repeat("v", 1<<20)
	for i := range 7 {
		large.prints(`OK`, "put", fmt.Sprint("k", i))
	}
	large.fails(`database space exceeded`, "put", "k7")
	ctl.prints(`memberID:\d+ alarm:NOSPACE`, "alarm", "list")
	ctl.fails(`NOSPACE`, "endpoint", "health")

	ctl.prints(`compacted`, "compaction", ctl.prints(revisionPattern, "del", "k", "--prefix", "-w", "fields"))
	ctl.prints(`alarm:NOSPACE`, "alarm", "disarm")
	ctl.prints(`^$`, "alarm", "list")
	large.prints(`OK`, "put", "k7")
}

package flease

import (
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/leaseguard/leaseguard/leaseguard/clock"
)

const testBound = 10 * time.Millisecond

// testCluster runs three members on goroutines, inside a synctest bubble.
type testCluster struct {
	t       *testing.T
	members map[string]*Member
	clocks  map[string]*testClock
	voters  []string
	down    sync.Map
	sent    atomic.Int64
}

type testClock struct {
	offset, bound time.Duration
	lost          bool
}

func (c *testClock) Now() (clock.Interval, bool) {
	now := time.Now().Add(c.offset)
	return clock.Interval{Earliest: now.Add(-c.bound), Latest: now.Add(c.bound)}, !c.lost
}

func (c *testCluster) Send(to string, message Message, reply func(Reply)) {
	c.sent.Add(1)
	go func() {
		if _, down := c.down.Load(to); down {
			reply(Reply{})
		} else {
			reply(c.members[to].Handle(message))
		}
	}()
}

func withCluster(t *testing.T, test func(*testing.T, *testCluster)) {
	synctest.Test(t, func(t *testing.T) {
		c := &testCluster{t: t, members: map[string]*Member{}, clocks: map[string]*testClock{}, voters: []string{"a", "b", "c"}}
		for _, id := range c.voters {
			c.restart(id)
		}
		c.pass(simLimits.horizon() + 3*testBound)
		test(t, c)
	})
}

func (c *testCluster) restart(id string) {
	synctest.Wait()
	c.clocks[id] = &testClock{bound: testBound}
	member, err := NewMember(Config{ID: id, Limits: simLimits, Clock: c.clocks[id], Transport: c, Voters: func() []string { return c.voters }})
	if err != nil {
		c.t.Fatal(err)
	}
	c.members[id] = member
	member.Tick()
}

func (c *testCluster) pass(d time.Duration) {
	for range 5 {
		time.Sleep(d / 5)
		synctest.Wait()
		for _, member := range c.members {
			member.Tick()
		}
	}
}

func (c *testCluster) do(at string, request Request) Result {
	c.t.Helper()
	result, err := c.members[at].Do(c.t.Context(), request)
	if err != nil {
		c.t.Fatalf("%+v: %v", request, err)
	}
	synctest.Wait()
	return result
}

// refuses asks member a.
func (c *testCluster) refuses(request Request, kind error, text string) {
	c.t.Helper()
	if _, err := c.members["a"].Do(c.t.Context(), request); !errors.Is(err, kind) || !strings.Contains(err.Error(), text) {
		c.t.Errorf("got %v, want %q and %q", err, kind, text)
	}
	synctest.Wait()
}

func acquire(holder string) Request {
	return Request{Operation: Acquire, Name: "n", Holder: holder, TTL: time.Second}
}

func on(lease Lease, operation Operation) Request {
	return Request{Operation: operation, Name: "n", Holder: lease.Holder, Token: lease.Token, TTL: time.Second}
}

func TestLifeOfALease(t *testing.T) {
	withCluster(t, func(t *testing.T, c *testCluster) {
		first := c.do("a", acquire("x"))
		if again := c.do("b", acquire("x")); !first.Granted || again != first {
			t.Fatalf("got %+v and then %+v, want one grant twice", first, again)
		}
		c.do("c", on(Lease{Holder: "x", Token: first.Lease.Token - 1}, Release))
		if got := c.do("c", acquire("y")); got != (Result{Lease: first.Lease}) {
			t.Fatalf("a rival got %+v", got)
		}
		c.pass(time.Second / 2)
		renewed := c.do("c", on(first.Lease, Renew))
		if !renewed.Granted || renewed.Lease.Token != first.Lease.Token || !renewed.Lease.Expires.After(first.Lease.Expires) {
			t.Fatalf("renewing %+v gave %+v", first, renewed)
		}
		c.pass(time.Second + testBound)
		if c.do("a", on(first.Lease, Renew)).Granted || c.do("b", acquire("y")).Granted {
			t.Fatal("granted in the safety period")
		}
		c.pass(2 * testBound)
		second := c.do("b", acquire("y"))
		c.do("a", on(second.Lease, Release))
		if got := c.do("c", on(Lease{}, Inspect)); got != (Result{}) {
			t.Errorf("found %+v after a release", got)
		}
		if third := c.do("c", acquire("z")); first.Lease.Token >= second.Lease.Token || second.Lease.Token >= third.Lease.Token {
			t.Errorf("the tokens do not rise: %+v, %+v, %+v", first, second, third)
		}
	})
}

func TestRacingRequestsGrantOnce(t *testing.T) {
	withCluster(t, func(t *testing.T, c *testCluster) {
		var grants atomic.Int32
		var racers sync.WaitGroup
		for i := range 30 {
			racers.Go(func() {
				result, err := c.members[string(rune('a'+i%3))].Do(t.Context(), acquire(fmt.Sprint(i)))
				if err != nil {
					t.Error(err)
				} else if result.Granted {
					grants.Add(1)
				}
			})
		}
		racers.Wait()
		if grants.Load() != 1 || len(c.members["a"].turns.queues) != 0 {
			t.Errorf("%d grants, and %d queues left", grants.Load(), len(c.members["a"].turns.queues))
		}
	})
}

func TestWaiterSendsNothingAndWakesWhenTheNameIsFree(t *testing.T) {
	withCluster(t, func(t *testing.T, c *testCluster) {
		wait := func(want time.Duration) {
			t.Helper()
			start := time.Now()
			result, err := c.members["b"].DoOrWait(t.Context(), acquire("y"), time.Hour)
			if err != nil || result.Granted || time.Since(start).Round(time.Millisecond) != want {
				t.Errorf("got %+v, %v after %v, want a refusal after %v", result, err, time.Since(start), want)
			}
		}
		short := acquire("x")
		short.TTL /= 2
		c.do("a", short)
		sent := c.sent.Load()
		wait(short.TTL + 2*testBound)
		if c.sent.Load() != sent {
			t.Error("the waiter disturbed the other members")
		}
		held := c.do("a", acquire("z"))
		time.AfterFunc(time.Second/10, func() { _, _ = c.members["c"].Do(t.Context(), on(held.Lease, Release)) })
		wait(time.Second / 10)
	})
}

func TestRegistersAreLimitedAndDropped(t *testing.T) {
	withCluster(t, func(t *testing.T, c *testCluster) {
		held := c.do("a", acquire("x"))
		for i := range simLimits.MaxRegisters - 1 {
			c.do("a", Request{Name: fmt.Sprint(i)})
		}
		c.refuses(Request{Name: "one more"}, ErrFull, "no room")
		if !c.do("a", on(held.Lease, Renew)).Granted {
			t.Error("a full member must still renew")
		}
		stale := Message{Membership: digest(c.voters), Name: "n", Ballot: c.members["a"].registers["n"].promised, Write: true}
		c.pass(simLimits.horizon() + 3*testBound)
		for id, member := range c.members {
			if left := member.Tick(); left != 0 {
				t.Errorf("%s keeps %d registers", id, left)
			}
		}
		c.restart("c")
		c.pass(simLimits.horizon() + 3*testBound)
		for id, member := range c.members {
			if got := member.Handle(stale).Verdict; got != Outbid {
				t.Errorf("given a ballot from before it forgot, %s %v", id, got)
			}
		}
		if next := c.do("b", acquire("y")); next.Lease.Token <= held.Lease.Token {
			t.Errorf("the token fell from %d to %d", held.Lease.Token, next.Lease.Token)
		}
	})
}

func TestMembersWaitWheneverTheVotersMayHaveChanged(t *testing.T) {
	withCluster(t, func(t *testing.T, c *testCluster) {
		for _, change := range []func(){
			func() { c.voters = []string{"a", "b"} },
			func() { time.Sleep(simLimits.horizon()) }, // Unwatched, they may have changed and changed back.
		} {
			change()
			c.refuses(acquire("x"), ErrNoQuorum, "is waiting")
			c.pass(simLimits.horizon())
			c.refuses(acquire("x"), ErrNoQuorum, "is waiting")
			c.pass(3 * testBound)
			if !c.do("a", acquire("x")).Granted {
				t.Error("not granted after the wait")
			}
		}
	})
}

func TestRefusalsSayWhy(t *testing.T) {
	withCluster(t, func(t *testing.T, c *testCluster) {
		c.refuses(Request{}, ErrInvalid, "a name is 1 to 256 bytes")
		c.refuses(Request{Name: strings.Repeat("n", maxName+1)}, ErrInvalid, "has 257 bytes")
		c.refuses(acquire(""), ErrInvalid, "a holder is")
		c.refuses(Request{Operation: Acquire, Name: "n", Holder: "x", TTL: time.Hour}, ErrInvalid, "from 1ms to 1s")
		c.refuses(Request{Operation: Acquire, Name: "n", Holder: "x", TTL: testBound}, ErrClock, "no longer than")

		for _, offset := range []time.Duration{time.Hour, -time.Minute} {
			c.restart("a")
			c.clocks["a"].offset = offset
			if result, err := c.members["a"].Do(t.Context(), acquire("x")); err == nil || !strings.Contains(err.Error(), "differs") {
				t.Errorf("with a clock wrong by %v, got %+v, %v", offset, result, err)
			}
		}
		c.restart("a")
		c.clocks["a"].bound = time.Second
		c.refuses(acquire("x"), ErrClock, "uncertain by 2s")
		c.clocks["a"].lost = true
		c.refuses(acquire("x"), ErrClock, "no bound")

		c.restart("a")
		if !c.do("a", acquire("x")).Granted {
			t.Error("a member that waits must still serve requests through the others")
		}
		c.down.Store("b", true)
		c.refuses(acquire("x"), ErrNoQuorum, "member a is waiting out old leases after a start or a membership change; member b does not answer")
	})
}

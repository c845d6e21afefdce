package main

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"gonum.org/v1/plot"

	"github.com/leaseguard/leaseguard/internal/bench"
	"github.com/leaseguard/leaseguard/internal/experiment"
	"github.com/leaseguard/leaseguard/internal/testbin"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// copyOfPage returns a folder with the real page, whose markers the programs rely on.
func copyOfPage(t *testing.T) string {
	t.Helper()
	page, err := os.ReadFile(filepath.Join(testbin.Root(), "docs", pageName))
	must(t, err)
	docs := t.TempDir()
	must(t, os.WriteFile(filepath.Join(docs, pageName), page, 0o600))
	return docs
}

func wantWritten(t *testing.T, docs, text, image string) {
	t.Helper()
	page, err := os.ReadFile(filepath.Join(docs, pageName))
	must(t, err)
	if !strings.Contains(string(page), text) || !strings.Contains(string(page), "(images/"+image+")") {
		t.Errorf("the page lacks %q or %s", text, image)
	}
	_, err = os.Stat(filepath.Join(docs, "images", image))
	must(t, err)
}

func TestThePageHasEverySection(t *testing.T) {
	for _, section := range append(namesOf(figures), compareSection) {
		must(t, checkPage(filepath.Join(testbin.Root(), "docs"), section))
	}
}

// The only bounds on time here are those that no machine can beat.
func TestAComparisonOfRealMembers(t *testing.T) {
	t.Parallel()
	chosen, err := choose("--rows", trials, []string{"distant", "kill"})
	must(t, err)
	c := &comparison{
		systems: []*system{leaseGuard(testbin.Build(t, "./cmd/leaseguard")), etcd(filepath.Join(testbin.Kubernetes(t), "etcd"))},
		trials:  chosen, rounds: 1, span: 200 * time.Millisecond, log: t.Output(),
	}
	all, err := c.run(t.Context())
	must(t, err)
	if got := all[theirs]["distant"].median(); got < 2*bench.Milliseconds(distance) {
		t.Errorf("etcd read in %v ms, so its members are not apart", got)
	}
	for name, measured := range all {
		if got := measured["kill-write"]; len(got) != killsPerRound || slices.Max(got) < 300 {
			t.Errorf("%s took writes again after %v ms, too soon for its leader to have died", name, got)
		}
	}
	docs := copyOfPage(t)
	must(t, writeComparison(docs, all, "the method"))
	wantWritten(t, docs, table(all), "bench-ratios.png")
}

func TestTheBenchCommandMeasuresEtcd(t *testing.T) {
	t.Parallel()
	program := testbin.Build(t, "./cmd/leaseguard")
	must(t, withCluster(t.Context(), etcd(filepath.Join(testbin.Kubernetes(t), "etcd")), 0, func(c *cluster) error {
		cmd := exec.CommandContext(t.Context(), program, "bench", "--endpoints", c.members[0].client,
			"--rate", "200", "--duration", "500ms", "--warmup", "0", "--timeout", "1m", "--keys", "10", "--value-size", "2Ki", "--json")
		cmd.Stderr = t.Output()
		out, err := cmd.Output()
		must(t, err)
		var report bench.Report
		must(t, json.Unmarshal(out, &report))
		if report.Reads.Succeeded != 100 || report.Reads.P50 <= 0 || report.Settings.ValueBytes != 2048 {
			t.Errorf("it printed %s", out)
		}
		return nil
	}))
}

func TestTheExperimentalFlagTakesEffectAndWarns(t *testing.T) {
	t.Parallel()
	l := &lab{program: testbin.Build(t, "./cmd/leaseguard")}
	must(t, withCluster(t.Context(), l.system(experiment.Quorum), 0, func(c *cluster) error {
		log, err := os.ReadFile(c.members[0].logFile())
		if err != nil || !strings.Contains(string(log), "for experiments only") {
			t.Errorf("the log has no warning: %v\n%s", err, log)
		}
		leader, err := c.leader(t.Context())
		must(t, err)
		for range 10 {
			must(t, c.keys.Get(t.Context(), leader.etcd, 0))
		}
		all, err := scrape(t.Context(), []*member{leader})
		must(t, err)
		if leased, ok := all[0][`leaseguard_reads_total{path="lease"}`]; !ok || leased != 0 {
			t.Errorf("the leader's metrics are %v", all[0])
		}
		return nil
	}))
}

func TestACrashIsMeasuredAndDrawn(t *testing.T) {
	t.Parallel()
	l := &lab{program: testbin.Build(t, "./cmd/leaseguard"), rate: 300, span: 50 * time.Millisecond}
	a, err := l.crash(t.Context(), experiment.DeferredCommit, syscall.SIGKILL)
	must(t, err)
	if a.inherited != 0 || a.Reads.Succeeded == 0 || len(a.requests) != 750 {
		t.Errorf("%v reads were inherited, and the result is %+v", a.inherited, a.Result)
	}
	docs := copyOfPage(t)
	found := finding{table: "the table\n", panels: [][]*plot.Plot{{a.draw("a crash", l.rate, true)}}, inches: 2}
	must(t, found.write(docs, "availability", "the host"))
	wantWritten(t, docs, found.table, "bench-availability.png")
}

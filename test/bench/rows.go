package main

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/leaseguard/leaseguard/internal/bench"
	"github.com/leaseguard/leaseguard/node"
)

type samples []float64

func (s samples) median() float64 {
	sorted := slices.Sorted(slices.Values(s))
	return (sorted[(len(s)-1)/2] + sorted[len(s)/2]) / 2
}

// results holds samples by system and row.
type results map[string]map[string]samples

type unit int

const (
	perSecond unit = iota // the only one of which more is better
	milliseconds
	failures
	times
)

// goal bounds LeaseGuard's figure: as a multiple of etcd's, or if it has a label, outright.
type goal struct {
	bound float64
	label string
}

type row struct {
	name, title string
	unit        unit
	reach, aim  goal
}

var (
	none       = goal{0, "none"}
	withinFive = goal{1.05, "1.05"}
	afterLease = goal{bench.Milliseconds(node.DefaultTimeout) + 60, "the lease plus 60 ms"}
)

var rows = []row{
	{"reads", "Linearizable reads a second, 256 clients", perSecond, goal{bound: 1.5}, goal{bound: 2.5}},
	{"read-latency", "Read latency, one client", milliseconds, goal{bound: 0.4}, goal{bound: 0.2}},
	{"writes", "Writes a second, 256 clients", perSecond, goal{bound: 1}, goal{bound: 2}},
	{"mixed", "A third writes, operations a second", perSecond, goal{bound: 1.4}, goal{bound: 2.5}},
	{"write-latency", "Write latency, one client", milliseconds, goal{bound: 2}, goal{bound: 1}},
	{"distant", "Read latency, members 5 ms apart", milliseconds, goal{bound: 0.05}, goal{bound: 0.02}},
	{"kill-read", "Longest time without a read, leader killed", milliseconds, goal{bound: 0.1}, goal{bound: 0.03}},
	{"kill-write", "Longest time without a write, leader killed", milliseconds, goal{bound: 0.5}, afterLease},
	{"handoff-write", "Longest time without a write, handoff", milliseconds, goal{bound: 1.5}, goal{bound: 0.5}},
	{"handoff-failed", "Requests failed by a handoff", failures, none, none},
	{"sigterm-failed", "Requests failed by SIGTERM to the leader", failures, none, none},
	{name: "lease-cost", title: "Cost of a linearizable read over a serializable one, 256 clients", unit: times, reach: withinFive},
	{name: "lease-latency", title: "Latency of a linearizable read over a serializable one, one client", unit: times, reach: withinFive},
	{name: "spread-reads", title: "Linearizable reads a second, spread over all members"},
	{name: "spread-writes", title: "Writes a second, spread over all members"},
	{name: "spread-mixed", title: "A third writes, operations a second, spread over all members"},
}

// figure is what is judged. One failure counts, however many events had none.
func (r row) figure(s samples) float64 {
	if r.unit != failures {
		return s.median()
	}
	var sum float64
	for _, n := range s {
		sum += n
	}
	return sum
}

func (r row) cell(s samples) string {
	switch {
	case len(s) == 0:
		return ""
	case r.unit == failures:
		return fmt.Sprintf("%.0f in %d events", r.figure(s), len(s))
	}
	suffix := map[unit]string{milliseconds: " ms"}[r.unit]
	return fmt.Sprintf("%s%s (%s to %s)", rounded(s.median()), suffix, rounded(slices.Min(s)), rounded(slices.Max(s)))
}

// ratio is NaN where there is none to give.
func (r row) ratio(all results) float64 {
	us, them := all[ours][r.name], all[theirs][r.name]
	if len(us) == 0 || len(them) == 0 || r.unit == failures || r.unit == times {
		return math.NaN()
	}
	return us.median() / them.median()
}

func (r row) verdict(g goal, all results) string {
	label, figure := g.label, r.ratio(all)
	switch {
	case g == goal{}:
		return ""
	case label == "":
		label = fmt.Sprintf("%g×", g.bound)
	default:
		figure = r.figure(all[ours][r.name])
	}
	switch {
	case math.IsNaN(figure):
		return label
	case figure == g.bound || figure > g.bound == (r.unit == perSecond):
		return label + ": met"
	}
	return label + ": **missed**"
}

// table has the rows that were measured.
func table(all results) string {
	var b strings.Builder
	b.WriteString("| Median (lowest to highest) | LeaseGuard | etcd | Ratio | Reach | Aim |\n|---|--:|--:|--:|---|---|\n")
	for _, r := range rows {
		if len(all[ours][r.name]) == 0 {
			continue
		}
		var ratio string
		if x := r.ratio(all); !math.IsNaN(x) {
			ratio = rounded(x) + "×"
			if r.advantage(x) < 1 {
				ratio += ", **a loss**"
			}
		}
		fmt.Fprintf(&b, "| %s | %s | %s | %s | %s | %s |\n",
			r.title, r.cell(all[ours][r.name]), r.cell(all[theirs][r.name]), ratio, r.verdict(r.reach, all), r.verdict(r.aim, all))
	}
	return b.String()
}

// advantage turns a ratio so that more is better.
func (r row) advantage(ratio float64) float64 {
	if r.unit == perSecond {
		return ratio
	}
	return 1 / ratio
}

// rounded has three significant digits.
func rounded(x float64) string {
	if x <= 0 {
		return "0"
	}
	digits := int(math.Floor(math.Log10(x)))
	if digits < 2 {
		return fmt.Sprintf("%.*f", 2-digits, x)
	}
	step := math.Pow10(digits - 2)
	return humanize.Comma(int64(math.Round(x/step) * step))
}

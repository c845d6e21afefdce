// Command figures redraws figures 6, 7 and 8 of the LeaseGuard paper from the simulator,
// and prints the numbers behind them.
package main

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"

	"github.com/leaseguard/leaseguard/test/sim/paper"
)

const (
	bucket = 50 * time.Millisecond
	// In figures 7 and 8, the next leader is waiting for the old lease throughout this span.
	waitFrom, waitTo = 1100 * time.Millisecond, 1590 * time.Millisecond
)

func main() {
	out := flag.String("out", "docs/images", "the folder to write to")
	flag.Parse()
	err := os.MkdirAll(*out, 0o755)
	if err == nil {
		err = errors.Join(
			latency(filepath.Join(*out, "sim-latency.png")),
			availability(filepath.Join(*out, "sim-availability.png")),
			skew(filepath.Join(*out, "sim-skew.png")),
		)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "figures:", err)
		os.Exit(1)
	}
}

func latency(path string) error {
	const x, y = "mean one-way delay (ms)", "90th percentile latency (ms)"
	reads, writes := newPanel("Reads", x, y), newPanel("Writes", x, "")
	for i, mode := range []paper.Mode{paper.Inconsistent, paper.Quorum, paper.LeaseGuard} {
		var read, write plotter.XYs
		for delay := 1.0; delay <= 10; delay++ {
			r, err := paper.Run(paper.Latency(mode, delay))
			if err != nil {
				return fmt.Errorf("%v at %v ms: %w", mode, delay, err)
			}
			read = append(read, plotter.XY{X: delay, Y: r.Percentile(false, 0.9).Seconds() * 1000})
			write = append(write, plotter.XY{X: delay, Y: r.Percentile(true, 0.9).Seconds() * 1000})
		}
		fmt.Printf("figure 6  %-16v p90 at a delay of 10 ms: reads %.1f ms, writes %.1f ms\n", mode, read[9].Y, write[9].Y)
		addMarkedLine(reads, i, mode.String(), read)
		addMarkedLine(writes, i, "", write)
	}
	reads.Legend.Left, reads.Legend.XOffs = true, 8
	for _, p := range []*plot.Plot{reads, writes} {
		p.X.Min, p.X.Max, p.Y.Min, p.Y.Max = 0, 10.5, -1, 25
	}
	return save(path, 3.2, [][]*plot.Plot{{reads, writes}})
}

func availability(path string) error {
	var rows [][]*plot.Plot
	for mode := paper.Inconsistent; mode <= paper.LeaseGuard; mode++ {
		config := paper.Availability(mode)
		r, err := paper.Run(config)
		if err != nil {
			return fmt.Errorf("%v: %w", mode, err)
		}
		fmt.Printf("figure 7  %-16v reads resume at %v, writes at %v; %d of %d requests succeed\n",
			mode, resumed(r, false), resumed(r, true), len(r.Samples), r.Requests)
		p, names := newPanel(mode.String(), "", "per second"), [2]string{}
		if mode == paper.Inconsistent {
			names = [2]string{"reads", "writes"}
		}
		addLine(p, 0, names[0], throughput(r, false, config.Load.Length))
		addLine(p, 1, names[1], throughput(r, true, config.Load.Length))
		setTimeAxes(p)
		rows = append(rows, []*plot.Plot{p})
	}
	rows[len(rows)-1][0].X.Label.Text = "time (ms); the leader crashes at 500"
	return save(path, 7.5, rows)
}

func skew(path string) error {
	p := newPanel("Reads with 100 entries in limbo", "time (ms); the leader crashes at 500", "per second")
	for i, exponent := range []float64{0, 0.5, 1, 1.5, 2} {
		config := paper.Skew(exponent)
		r, err := paper.Run(config)
		if err != nil {
			return fmt.Errorf("skew %v: %w", exponent, err)
		}
		offered := (1 - config.Load.Writes) / config.Load.Gap.Seconds()
		fmt.Printf("figure 8  skew %-11v %.0f%% of the offered rate of reads during the wait\n", exponent, 100*r.Throughput(false, waitFrom, waitTo)/offered)
		addLine(p, i, fmt.Sprint("skew ", exponent), throughput(r, false, config.Load.Length))
	}
	setTimeAxes(p)
	return save(path, 3.5, [][]*plot.Plot{{p}})
}

func throughput(r paper.Result, write bool, length time.Duration) (points plotter.XYs) {
	for from := time.Duration(0); from < length; from += bucket {
		points = append(points, plotter.XY{X: float64((from + bucket/2).Milliseconds()), Y: r.Throughput(write, from, from+bucket)})
	}
	return points
}

// resumed is when the first request after the crash succeeded.
func resumed(r paper.Result, write bool) time.Duration {
	for _, s := range r.Samples {
		if s.Write == write && s.Start > paper.Availability(paper.Quorum).Faults.CrashAt {
			return s.End.Round(time.Millisecond)
		}
	}
	return 0
}

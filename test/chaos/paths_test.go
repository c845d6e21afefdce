//go:build linux

package chaos

import (
	"bufio"
	"context"
	"fmt"
	"net/http"
	"time"
)

// notePaths asks the members which ways their reads took, to show that a run reached the rare ones.
// A member that dies takes its latest counts with it, so the totals are lower bounds.
func (r *round) notePaths() {
	for _, m := range r.members {
		if !m.awake() {
			continue
		}
		p := m.process.Load()
		for path, count := range m.readPaths(r.ctx) {
			r.tally.paths[path] += count - p.paths[path]
			p.paths[path] = count
		}
	}
}

// readPaths is empty if the member does not answer.
func (m *member) readPaths(ctx context.Context) map[string]int {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	request, _ := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+m.HTTP+"/metrics", nil) // The address is sound.
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return nil
	}
	defer response.Body.Close()
	paths := map[string]int{}
	for lines := bufio.NewScanner(response.Body); lines.Scan() && lines.Err() == nil; {
		var path string
		var count float64
		if _, err := fmt.Sscanf(lines.Text(), "leaseguard_reads_total{path=%q} %g", &path, &count); err == nil {
			paths[path] = int(count)
		}
	}
	return paths
}

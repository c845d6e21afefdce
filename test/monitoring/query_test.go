package monitoring

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/VictoriaMetrics/metricsql"
)

type labels = map[string]string

// series is one that was really scraped, without its value.
type series struct {
	name    string
	counter bool
	labels  labels
}

// evaluate runs a query over labels alone, and returns those of its result, or nil for a scalar.
// It fails wherever Prometheus would silently give nothing, or drop a label, whatever the values.
func evaluate(query string, scraped []series) ([]labels, error) {
	expression, err := metricsql.Parse(query)
	if err != nil {
		return nil, err
	}
	return evaluator(scraped).result(expression)
}

type evaluator []series

func (all evaluator) result(expression metricsql.Expr) ([]labels, error) {
	switch e := expression.(type) {
	case *metricsql.NumberExpr:
		return nil, nil
	case *metricsql.MetricExpr:
		return all.selected(e, func(series) bool { return true })
	case *metricsql.FuncExpr:
		return all.call(e)
	case *metricsql.AggrFuncExpr:
		return all.aggregate(e)
	case *metricsql.BinaryOpExpr:
		return all.combine(e)
	default:
		return nil, fmt.Errorf("cannot check %s", expression.AppendString(nil))
	}
}

func (all evaluator) selected(e *metricsql.MetricExpr, suits func(series) bool) (found []labels, err error) {
	for _, s := range all {
		rejects := func(filter metricsql.LabelFilter) bool {
			if filter.Label == "__name__" {
				return s.name != filter.Value
			}
			return filter.IsRegexp || filter.IsNegative || s.labels[filter.Label] != filter.Value
		}
		if suits(s) && !slices.ContainsFunc(e.LabelFilterss[0], rejects) {
			found = append(found, s.labels)
		}
	}
	if found == nil {
		err = fmt.Errorf("no suitable series is exported for %s", e.AppendString(nil))
	}
	return found, err
}

func (all evaluator) call(e *metricsql.FuncExpr) ([]labels, error) {
	switch e.Name {
	case "time":
		return nil, nil
	case "absent":
		_, err := all.result(e.Args[0])
		return []labels{{}}, err
	case "rate", "increase", "changes", "max_over_time":
		window, ok := e.Args[0].(*metricsql.RollupExpr)
		if !ok {
			return nil, fmt.Errorf("%s needs a range", e.Name)
		}
		counter := e.Name == "rate" || e.Name == "increase"
		return all.selected(window.Expr.(*metricsql.MetricExpr), func(s series) bool { return s.counter == counter })
	case "histogram_quantile":
		buckets, err := all.result(e.Args[1])
		if err != nil || buckets[0]["le"] == "" {
			return nil, errors.Join(err, errors.New("histogram_quantile needs the label le"))
		}
		return project(buckets, slices.DeleteFunc(slices.Collect(maps.Keys(buckets[0])), func(name string) bool { return name == "le" }))
	default:
		return nil, fmt.Errorf("cannot check the function %s", e.Name)
	}
}

func (all evaluator) aggregate(e *metricsql.AggrFuncExpr) ([]labels, error) {
	if !slices.Contains([]string{"sum", "min", "max"}, e.Name) || e.Modifier.Op == "without" {
		return nil, fmt.Errorf("cannot check %s", e.AppendString(nil))
	}
	input, err := all.result(e.Args[0])
	if err != nil {
		return nil, err
	}
	return project(input, e.Modifier.Args)
}

func project(input []labels, names []string) (output []labels, err error) {
	for _, all := range input {
		kept := labels{}
		for _, name := range names {
			if kept[name] = all[name]; kept[name] == "" {
				return nil, fmt.Errorf("there is no label %s in %v", name, all)
			}
		}
		output = append(output, kept)
	}
	return output, nil
}

func (all evaluator) combine(e *metricsql.BinaryOpExpr) (matched []labels, err error) {
	left, leftErr := all.result(e.Left)
	right, rightErr := all.result(e.Right)
	if err := errors.Join(leftErr, rightErr); err != nil || left == nil || right == nil {
		return append(left, right...), err
	}
	keys := left
	if e.GroupModifier.Op == "on" {
		keys, leftErr = project(left, e.GroupModifier.Args)
		right, rightErr = project(right, e.GroupModifier.Args)
	}
	for i, key := range keys {
		if slices.ContainsFunc(right, func(other labels) bool { return maps.Equal(key, other) }) {
			matched = append(matched, left[i])
		}
	}
	if matched == nil {
		err = fmt.Errorf("the two sides of %s never match", e.AppendString(nil))
	}
	return matched, errors.Join(leftErr, rightErr, err)
}

func TestEvaluateFindsMistakes(t *testing.T) {
	scraped := []series{{"reads_total", true, labels{"pod": "a", "path": "lease"}}, {"ready", false, labels{"pod": "a"}}}
	for query, want := range map[string]string{
		`sum by (pod) (rate(reads_total{path="lease"}[5m])) / ready > 1`: "<nil>",
		`reads`:                             "no suitable series",
		`reads_total{path="local"}`:         "no suitable series",
		`rate(ready[5m])`:                   "no suitable series",
		`rate(reads_total)`:                 "needs a range",
		`sum by (node) (ready)`:             "no label node",
		`reads_total / ready`:               "never match",
		`reads_total and on (node) ready`:   "no label node",
		`histogram_quantile(0.9, ready)`:    "needs the label le",
		`absent(redy == 1) or (ready == 0)`: "no suitable series",
	} {
		if _, err := evaluate(query, scraped); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%s: got %v, want %s", query, err, want)
		}
	}
}

package history

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/anishathalye/porcupine"
)

// searchLimit bounds the search in one group.
const searchLimit = 2 * time.Minute

// Check's errors.
var (
	ErrNotLinearizable = errors.New("the history is not linearizable")
	ErrUndecided       = errors.New("the search for a linearization ran out of time")
	ErrEmpty           = errors.New("the history holds no answered request")
)

// Check returns nil if ops are linearizable. Otherwise it keeps the failing group in the folder
// dir, as porcupine's picture and as JSON, and the error names the picture.
func Check(ops []Op, dir string) error {
	if !slices.ContainsFunc(ops, func(op Op) bool { return op.Error == "" }) {
		return ErrEmpty
	}
	groups := map[int][]Op{}
	for _, op := range ops {
		groups[op.Group] = append(groups[op.Group], op)
	}
	for _, group := range slices.Sorted(maps.Keys(groups)) {
		if err := checkGroup(groups[group], filepath.Join(dir, fmt.Sprintf("group-%d", group))); err != nil {
			return err
		}
	}
	return nil
}

func checkGroup(ops []Op, path string) error {
	var operations []porcupine.Operation
	for _, op := range settle(ops) {
		operations = append(operations,
			porcupine.Operation{ClientId: op.Client, Input: &op, Call: int64(op.Call), Return: int64(op.Return)})
	}
	result, info := porcupine.CheckOperationsVerbose(model, operations, searchLimit)
	if result == porcupine.Ok {
		return nil
	}
	verdict := ErrNotLinearizable
	if result == porcupine.Unknown {
		verdict = ErrUndecided
	}
	if err := keep(ops, info, path); err != nil {
		return fmt.Errorf("%w, and its picture was not kept: %w", verdict, err)
	}
	return fmt.Errorf("%w: see %s.html", verdict, path)
}

func keep(ops []Op, info porcupine.LinearizationInfo, path string) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o750); err != nil {
		return err
	}
	raw, err := json.Marshal(ops)
	if err != nil {
		return err
	}
	return errors.Join(os.WriteFile(path+".json", raw, 0o600), porcupine.VisualizePath(model, info, path+".html"))
}

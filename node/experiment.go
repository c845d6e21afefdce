package node

import "errors"

func (c *Config) checkExperiment() error {
	if !c.Experiment.Chosen() {
		return nil
	}
	if c.Reads != ReadsLeaseGuard {
		return errors.New("--experimental-consistency contradicts --reads")
	}
	c.Logger.Warn("--experimental-consistency is for experiments only: reads may be stale if it is inconsistent, or if members differ in it",
		"consistency", c.Experiment.String())
	return nil
}

package config

import (
	"encoding/base64"
	"errors"
	"fmt"
	"strings"

	"github.com/titanic/titanic/internal/wire"
)

// maxFlowFaults keeps a fault that every job of a generated file has from filling the screen.
const maxFlowFaults = 10

// ReadFlow reads and checks a flow file, which may be in any form that the
// settings may. The name "-" is stdin. The error wraps an *fs.PathError if the
// file could not be read.
func ReadFlow(name string) (wire.Flow, error) {
	text, err := readInput(name)
	if err != nil {
		return wire.Flow{}, fmt.Errorf("cannot read the flow: %w", err)
	}
	if name == "-" {
		name = "stdin"
	}
	tree, err := parseNamed(name, text)
	if err != nil {
		return wire.Flow{}, err
	}
	var flow wire.Flow
	r := fileReader{name: name}
	keys := r.keys(tree, "", []string{"key", "jobs"})
	r.fill(fields{"key": nonEmpty(&flow.Key)}, keys, "")
	jobs := keys["jobs"]
	if jobs.shape == scalar || jobs.shape == mapping {
		r.addError(jobs, "jobs", errors.New(`want a list; in YAML, start each job with "- "`))
		jobs.children = nil
	}
	for i := 0; i < len(jobs.children) && len(r.errs) < maxFlowFaults; i++ {
		flow.Jobs = append(flow.Jobs, r.flowJob(jobs.children[i], fmt.Sprintf("jobs[%d]", i)))
	}
	if len(r.errs) == 0 {
		_, err := wire.ResolveFlow(flow)
		if refusal, ok := errors.AsType[*wire.Error](err); ok {
			var at node
			if inJob, ok := errors.AsType[*wire.FlowError](err); ok {
				at = jobs.children[inJob.Index]
			}
			r.addError(at, "", errors.New(refusal.Text))
		}
	}
	return flow, errors.Join(r.errs...)
}

func (r *fileReader) flowJob(entry node, location string) (job wire.FlowJob) {
	options := jobFields(&job.Options)
	optionNames := append(options.names(), "after")
	f := fields{"name": nonEmpty(&job.Name), "service": nonEmpty(&job.Service)}
	keys := r.keys(entry, location, []string{"name", "service", "frames", "options"})
	r.fill(f, keys, location)
	for _, n := range keys["frames"].items() {
		frame, err := n.frame()
		r.addError(n, within(location, "frames"), err)
		job.Frames = append(job.Frames, frame)
	}

	location = within(location, "options")
	keys = r.keys(keys["options"], location, optionNames)
	r.fill(options, keys, location)
	if after, ok := keys["after"]; ok {
		names, err := after.texts()
		r.addError(after, within(location, "after"), err)
		for _, name := range names {
			job.After = append(job.After, strings.TrimSpace(name))
		}
	}
	return job
}

// frame reads text, or a mapping with "text" or "base64" alone.
func (n node) frame() ([]byte, error) {
	if n.shape == scalar {
		return []byte(n.text), nil
	}
	if n.shape == mapping && len(n.children) == 1 && n.children[0].shape == scalar {
		switch only := n.children[0]; normalizeKey(only.key) {
		case "text":
			return []byte(only.text), nil
		case "base64":
			frame, err := base64.StdEncoding.DecodeString(strings.Join(strings.Fields(only.text), ""))
			if err != nil {
				return nil, fmt.Errorf("want standard base64: %w", err)
			}
			return frame, nil
		}
	}
	return nil, errors.New(`a frame is text, or has "base64" alone; quote text that is empty, is JSON or has signs such as { : or #`)
}

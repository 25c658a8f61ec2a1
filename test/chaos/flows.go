package main

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/titanic/titanic/tsp"
)

// An orderedGroup is one client's. It submits one job at a time, so the order accepted is known.
type orderedGroup struct {
	name, service string
	last          *job
}

// drawDelay holds some jobs back, so that those after them would overtake if they could.
func drawDelay(random *rand.Rand) string { return []string{"0s", "0s", "500ms"}[random.IntN(3)] }

// planOrdered makes the group's next job.
func (l *load) planOrdered(random *rand.Rand, group *orderedGroup) submission {
	j, content := l.newJob(random, 2, true)
	j.linked, j.previous, group.last = true, group.last, j
	options := fmt.Appendf(nil, `{"key":"job-%d","envelope":true,"group":%q,"ordered":%t,"priority":%d,"delay":%q}`,
		j.number, group.name, l.workload != misrecorded, random.IntN(3), drawDelay(random))
	return submission{service: tsp.ServiceSubmit, frames: append([][]byte{options, []byte(group.service)}, content...), jobs: []*job{j}}
}

// planFlow makes a few jobs of any services, each after some of those before it.
func (l *load) planFlow(random *rand.Rand) submission {
	type options struct {
		After    []string `json:"after,omitempty"`
		Delay    string   `json:"delay"`
		Envelope bool     `json:"envelope"`
	}
	type flowJob struct {
		Name    string      `json:"name"`
		Service string      `json:"service"`
		Frames  []jsonFrame `json:"frames"`
		Options options     `json:"options"`
	}
	var flow struct {
		Key  string    `json:"key"`
		Jobs []flowJob `json:"jobs"`
	}
	s := submission{service: tsp.ServiceFlow}
	for range 2 + random.IntN(4) {
		j, content := l.newJob(random, 2, true)
		step := flowJob{fmt.Sprint("job-", j.number), l.drawService(random), toJSON(content), options{Delay: drawDelay(random), Envelope: true}}
		for i, earlier := range s.jobs {
			if random.IntN(2) == 0 {
				j.parents, step.Options.After = append(j.parents, earlier), append(step.Options.After, flow.Jobs[i].Name)
			}
		}
		if j.linked = true; l.workload == misrecorded {
			step.Options.After = nil
		}
		s.jobs, flow.Jobs, flow.Key = append(s.jobs, j), append(flow.Jobs, step), step.Name
	}
	encoded, _ := json.Marshal(flow) // these types cannot fail
	s.frames = [][]byte{encoded}
	return s
}

// checkTurn holds a run to the jobs that must be over before it starts. Those
// are closed only once they have ended, so their outcomes are known.
func (c *checker) checkTurn(r run, j *job) {
	for _, parent := range j.parents {
		if parent.has(failed) {
			c.addViolation(afterParents, j, "it ran, though its parent, job %d, failed", parent.number)
		}
		c.checkAfter(afterParents, r, j, parent)
	}
	previous := j.previous
	for previous != nil && previous.has(failed) {
		previous = previous.previous
	}
	if previous != nil {
		c.checkAfter(inOrder, r, j, previous)
	}
}

// checkAfter compares a run with the one whose reply the earlier job has.
func (c *checker) checkAfter(p promise, r run, j, earlier *job) {
	if reply, found := earlier.first(replied); found && r.started < c.runs[reply.text].ended {
		c.addViolation(p, j, "run %s started %v before job %d was done", r.token, time.Duration(c.runs[reply.text].ended-r.started), earlier.number)
	}
}

// failedWithParent reports whether a reason names a failed job that this one depends on.
func (j *job) failedWithParent(reason string) bool {
	return slices.ContainsFunc(j.parents, func(parent *job) bool {
		return parent.has(failed) && strings.Contains(reason, parent.id()) || parent.failedWithParent(reason)
	})
}

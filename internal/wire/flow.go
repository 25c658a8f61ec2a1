package wire

import (
	"cmp"
	"fmt"
	"unicode/utf8"
)

// MaxDependencies is the most that the jobs of one batch or flow can wait for
// in all, which bounds the work of one commit.
const MaxDependencies = 100_000

// Flow is up to MaxBatch jobs, of any services, that are stored all or none.
type Flow struct {
	// Key makes submitting the flow repeatable, as Options.Key does for a job.
	Key  string
	Jobs []FlowJob
}

// FlowJob is one job of a Flow.
type FlowJob struct {
	// Name, if set, lets later jobs of the flow wait for this one.
	Name    string
	Service string
	Frames  [][]byte
	// After lists names of earlier jobs of the flow, and UUIDs of stored jobs.
	// They follow any in Options.After.
	After   []string
	Options Options
}

// Parent is a job to wait for: an earlier job of a flow, or a stored one.
type Parent struct {
	Index int // in the flow, or -1
	ID    ID  // if Index is -1
}

// FlowError is what is wrong with one job of a flow.
type FlowError struct {
	Index int
	Name  string
	Cause *Error
}

// Refusal says which job is meant.
func (e *FlowError) Refusal() *Error {
	if e.Name != "" {
		return e.Cause.within("jobs[%d] (%.64q)", e.Index, e.Name)
	}
	return e.Cause.within("jobs[%d]", e.Index)
}

// Error is the refusal's.
func (e *FlowError) Error() string { return e.Refusal().Error() }

// Unwrap returns the refusal.
func (e *FlowError) Unwrap() error { return e.Refusal() }

// ResolveFlow checks all of a flow but its size in bytes, and returns what each
// job waits for. Its error is an *Error, or a *FlowError that wraps one.
func ResolveFlow(f Flow) ([][]Parent, error) {
	switch {
	case len(f.Jobs) == 0:
		return nil, invalid(`the flow has no "jobs"; give at least one`)
	case len(f.Jobs) > MaxBatch:
		return nil, tooLarge("the flow has over %d jobs; split it", MaxBatch)
	case len(f.Key) > maxKeySize || !utf8.ValidString(f.Key):
		return nil, invalid(`the flow's "key" must be UTF-8 text of up to %d bytes`, maxKeySize)
	}
	parents, earlier, dependencies := make([][]Parent, len(f.Jobs)), map[string]int{}, 0
	for i := range f.Jobs {
		job := &f.Jobs[i]
		if dependencies += job.Options.After.Len() + len(job.After); dependencies > MaxDependencies {
			return nil, tooLarge(`the flow's "after" lists have over %d entries in all; split it`, MaxDependencies)
		}
		err := job.check(earlier)
		if err == nil {
			parents[i], err = job.parents(earlier)
		}
		if err != nil {
			return nil, &FlowError{i, job.Name, err}
		}
		if job.Name != "" {
			earlier[job.Name] = i
		}
	}
	return parents, nil
}

func (j *FlowJob) check(earlier map[string]int) *Error {
	_, taken := earlier[j.Name]
	_, notID := ParseID(j.Name)
	switch {
	case taken:
		return invalid(`an earlier job has this "name"; give each its own`)
	case notID == nil || len(j.Name) > maxKeySize || !utf8.ValidString(j.Name):
		return invalid(`"name" must be UTF-8 text of up to %d bytes, and not a UUID`, maxKeySize)
	case j.Service == "":
		return invalid(`"service" is missing`)
	case len(j.Frames) == 0:
		return invalid(`the job has no body; give at least one frame, which may be empty, as in "frames": [""]`)
	case j.Options.Key != "":
		return invalid(`option "key" is not for a flow's jobs; give the flow a "key"`)
	case j.Options.After.Len()+len(j.After) > MaxAfter:
		return invalid("%v", errAfterTooLong)
	}
	if err := cmp.Or(CheckService(j.Service), j.Options.Check()); err != nil {
		return invalid("%v", err)
	}
	return nil
}

func (j *FlowJob) parents(earlier map[string]int) (parents []Parent, _ *Error) {
	for _, id := range j.Options.After.IDs() {
		parents = append(parents, Parent{-1, id})
	}
	for _, name := range j.After {
		if index, ok := earlier[name]; ok {
			parents = append(parents, Parent{Index: index})
		} else if id, err := ParseID(name); err == nil {
			parents = append(parents, Parent{-1, id})
		} else {
			return nil, invalid(`option "after": %.64q is neither a UUID nor the name of an earlier job; put each job after those that it waits for`, name)
		}
	}
	return parents, nil
}

// MarshalJSON writes the frame for titanic.flow.
func (f Flow) MarshalJSON() ([]byte, error) {
	b := []byte(`{"jobs":[`)
	for i, job := range f.Jobs {
		options, err := job.Options.marshal(job.After)
		if err != nil {
			return nil, fmt.Errorf("jobs[%d]: %w", i, err)
		}
		if i > 0 {
			b = append(b, ',')
		}
		b = appendQuoted(append(b, `{"service":`...), job.Service)
		if job.Name != "" {
			b = appendQuoted(appendName(b, "name"), job.Name)
		}
		b = appendList(appendName(b, "frames"), job.Frames, appendBareFrame)
		b = append(append(appendName(b, "options"), options...), '}')
	}
	if b = append(b, ']'); f.Key != "" {
		b = appendQuoted(appendName(b, "key"), f.Key)
	}
	return append(b, '}'), nil
}

// UnmarshalJSON is ParseFlow.
func (f *Flow) UnmarshalJSON(body []byte) (err error) {
	*f, err = ParseFlow(body)
	return err
}

// ParseFlow reads a Flow, which keeps no part of body. ResolveFlow checks it.
// The error is an *Error that names the job and the field.
func ParseFlow(body []byte) (Flow, error) {
	object, err := validObject(body, `{"jobs": [{"name": "a", "service": "fetch", "frames": ["x"]}]}`)
	if err != nil {
		return Flow{}, err
	}
	var f Flow
	frames := 0
	if err := readFields(object, []string{"key", "jobs"}, func(name string, value []byte) *Error {
		if name == "key" {
			return mustBe(readName(value, &f.Key), name, wantName)
		}
		return readList(name, value, MaxBatch, &f.Jobs, func(job *FlowJob, object []byte) *Error {
			err := readFields(object, flowJobFields, job.readField)
			if frames += len(job.Frames); frames > MaxBatchFrames {
				return tooLarge("the flow has over %d frames; join some, or split it", MaxBatchFrames)
			}
			return err
		})
	}); err != nil {
		return Flow{}, err
	}
	return f, nil
}

var flowJobFields = []string{"name", "service", "frames", "options"}

func (j *FlowJob) readField(name string, value []byte) (err *Error) {
	switch name {
	case "name":
		return mustBe(readName(value, &j.Name), name, wantName)
	case "service":
		return mustBe(readName(value, &j.Service), name, wantName)
	case "frames":
		j.Frames, err = readFrames(name, value, MaxFrames)
		return err
	}
	if err := j.Options.unmarshal(value, &j.After); err != nil {
		return invalid("%v", err)
	}
	return nil
}

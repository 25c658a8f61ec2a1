package storage

import (
	"crypto/sha256"
	"errors"
	"fmt"
)

// FlowService is the service under which the keys of flows are kept. No job can have it.
const FlowService = "titanic.flow"

// Flow is jobs of any services, stored all or none. Each has one body, and no Key or Tick.
type Flow struct {
	// Key makes the flow repeatable, as a Submission's does; the services and the
	// bodies are compared. Its jobs show it as theirs.
	Key  string
	Jobs []Submission
}

// Digest is Submission.Digest for a flow.
func (f Flow) Digest() (digest [32]byte) {
	hash := sha256.New()
	for i := range f.Jobs {
		part := f.Jobs[i].Digest()
		hash.Write(AppendLengths(part[:], [][]byte{[]byte(f.Jobs[i].Service)}))
		hash.Write([]byte(f.Jobs[i].Service))
	}
	hash.Sum(digest[:0])
	return digest
}

// CheckSubmission refuses a submission that no store can take.
func CheckSubmission(s *Submission) error {
	if err := checkEdges(len(s.After) * len(s.Bodies)); err != nil {
		return err
	}
	return checkJob(s, 0)
}

// CheckFlow refuses a flow that no store can take.
func CheckFlow(f *Flow) error {
	edges := 0
	for i := range f.Jobs {
		s := &f.Jobs[i]
		err := checkJob(s, i)
		if len(s.Bodies) != 1 || s.Key != "" || s.Tick.Name != "" {
			err = fmt.Errorf("%w: a job of a flow has one body, and no key of its own", ErrInvalid)
		}
		if edges += len(s.After); err != nil {
			return fmt.Errorf("job %d of the flow: %w", i+1, err)
		}
	}
	return errors.Join(CheckNames(f.Key), checkEdges(edges))
}

// checkJob checks the options of a submission that has some earlier jobs in its flow.
func checkJob(s *Submission, earlier int) error {
	for _, p := range s.After {
		if p.InFlow && (p.Index < 0 || p.Index >= earlier) {
			return fmt.Errorf("%w: a job can wait only for earlier jobs of its flow", ErrInvalid)
		}
	}
	switch {
	case s.Ordered && s.Group == "":
		return fmt.Errorf("%w: an ordered job needs a group", ErrInvalid)
	case s.Gather && s.Coalesce == "":
		return fmt.Errorf("%w: a job that gathers needs a coalesce name", ErrInvalid)
	case !s.Meta.IsZero():
		if err := s.Meta.Check(); err != nil {
			return fmt.Errorf("%w: the meta %w", ErrInvalid, err)
		}
	}
	return CheckNames(s.Service, s.Key, s.Tick.Name, s.Group, s.Coalesce)
}

func checkEdges(edges int) error {
	if edges > MaxEdges {
		return fmt.Errorf("%w: the jobs have %d parents in all; use at most %d, or have them wait for one job that waits for the rest",
			ErrInvalid, edges, MaxEdges)
	}
	return nil
}

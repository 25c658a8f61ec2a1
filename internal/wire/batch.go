package wire

import "cmp"

// Submission is one entry of a batch: jobs for one service, stored all or none,
// whatever becomes of the other entries.
type Submission struct {
	Service string
	Options Options
	Bodies  [][][]byte // the frames of each job
	// Err is why ParseBatch could not read this entry.
	Err *Error
}

// AppendJSON adds the submission to b, as an element of a batch's "submissions".
func (s *Submission) AppendJSON(b []byte) ([]byte, error) {
	b = appendQuoted(append(b, `{"service":`...), s.Service)
	appendBody := func(b []byte, body [][]byte) []byte { return appendList(b, body, appendBareFrame) }
	if len(s.Bodies) == 1 {
		b = appendBody(appendName(b, "frames"), s.Bodies[0])
	} else {
		b = appendList(appendName(b, "bodies"), s.Bodies, appendBody)
	}
	options, err := s.Options.MarshalJSON()
	return append(append(appendName(b, "options"), options...), '}'), err
}

// MaxBatchFrames bounds the frames of a whole batch, as empty ones cost more
// memory than they take on the wire.
const MaxBatchFrames = 4 * MaxFrames

var (
	batchFields      = []string{"submissions"}
	submissionFields = []string{"service", "frames", "bodies", "options"}
)

// ParseBatch reads {"submissions": [...]}, and keeps no part of body. A fault in
// one entry is that entry's Err, so that a client can merge its callers' submits.
func ParseBatch(body []byte) ([]Submission, error) {
	const example = `{"submissions": [{"service": "echo", "frames": ["hello"]}]}`
	object, err := validObject(body, example)
	if err != nil {
		return nil, err
	}
	var batch []Submission
	var jobs, frames, dependencies int
	read := func(s *Submission, entry []byte) *Error {
		s.Err = readFields(entry, submissionFields, s.readField)
		if s.Err != nil {
			s.Bodies = nil
		}
		for _, body := range s.Bodies {
			jobs, frames = jobs+1, frames+len(body)
		}
		if dependencies += len(s.Bodies) * s.Options.After.Len(); dependencies > MaxDependencies {
			return tooLarge(`the batch's jobs have over %d entries of "after" in all; split it`, MaxDependencies)
		}
		if jobs > MaxBatch || frames > MaxBatchFrames {
			return tooLarge("the batch has over %d jobs or %d frames; split it", MaxBatch, MaxBatchFrames)
		}
		return nil
	}
	refusal := readFields(object, batchFields, func(name string, array []byte) *Error {
		batch = []Submission{}
		return readList(name, array, MaxBatch, &batch, read)
	})
	if refusal != nil || batch == nil {
		return nil, cmp.Or(refusal, invalid(`the body has no "submissions"; send JSON such as %s`, example))
	}
	return batch, nil
}

func (s *Submission) readField(name string, value []byte) *Error {
	switch {
	case name == "service":
		return mustBe(readName(value, &s.Service), name, wantText+" that is not empty")
	case name == "options":
		if err := s.Options.UnmarshalJSON(value); err != nil {
			return invalid("%v", err)
		}
		return nil
	case s.Bodies != nil:
		return invalid(`"frames" and "bodies" are both set; give one`)
	case name == "frames":
		body, err := readFrames(name, value, MaxFrames)
		s.Bodies = [][][]byte{body}
		return err
	}
	frames := 0
	return readList(name, value, MaxBatch, &s.Bodies, func(body *[][]byte, array []byte) (err *Error) {
		*body, err = readFrames("body", array, MaxFrames)
		if frames += len(*body); frames > MaxBatchFrames {
			return tooLarge("the bodies have over %d frames; split them", MaxBatchFrames)
		}
		return err
	})
}

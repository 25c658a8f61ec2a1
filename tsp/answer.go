package tsp

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"strings"

	"github.com/google/uuid"
)

// splitStatus separates a status frame's three digits from any text after them.
func splitStatus(frames [][]byte) (status, text string) {
	if len(frames) == 0 || len(frames[0]) < 3 {
		return "", ""
	}
	status, text = string(frames[0][:3]), string(frames[0][3:])
	if text != "" && text[0] >= '0' && text[0] <= '9' {
		return "", ""
	}
	return status, strings.TrimSpace(text)
}

// readAnswer returns the frames after a 200, or what another status means.
func readAnswer(service string, frames [][]byte) ([][]byte, error) {
	status, text := splitStatus(frames)
	stores := service == ServiceRequest || service == ServiceSubmit || service == ServiceBatch || service == ServiceFlow
	switch {
	case status == StatusOK:
		return frames[1:], nil
	case status == StatusPending && (service == ServiceReply || service == ServiceWait):
		return nil, ErrPending
	case status != StatusUnknown && status != StatusError:
		return nil, fmt.Errorf("the answer of %s is not 9/TSP: it starts with %.32q", service, frames[:min(len(frames), 1)])
	case len(frames) == 3 && isCode(frames[1]):
		return nil, &Error{Code: Code(frames[1]), Text: string(frames[2])}
	case status == StatusUnknown && !stores:
		return nil, ErrUnknown
	}
	// Other servers give no code.
	text = cmp.Or(strings.TrimSpace(text+" "+string(bytes.Join(frames[1:], []byte(" ")))), "the server answered "+status+" and gave no reason")
	if status == StatusUnknown {
		return nil, &Error{Code: CodeInvalid, Text: text}
	}
	return nil, &Error{Code: CodeStorage, Text: text}
}

func isCode(frame []byte) bool {
	return len(frame) > 0 && len(bytes.Trim(frame, "abcdefghijklmnopqrstuvwxyz-")) == 0
}

func readIDs(frames [][]byte, want int) ([]ID, error) {
	if len(frames) != want {
		return nil, fmt.Errorf("the server answered 200 with %d UUIDs for %d jobs", len(frames), want)
	}
	ids := make([]ID, want)
	for i, frame := range frames {
		if err := ids[i].UnmarshalText(frame); err != nil {
			return nil, fmt.Errorf("the server answered 200, but %w", err)
		}
	}
	return ids, nil
}

func readStatus(frames [][]byte) (Status, error) {
	if len(frames) == 0 {
		return Status{}, fmt.Errorf("%s answered 200 with no JSON", ServiceStatus)
	}
	var status Status
	if err := json.Unmarshal(frames[0], &status); err != nil {
		return Status{}, fmt.Errorf("read the answer of %s: %w", ServiceStatus, err)
	}
	return status, nil
}

// uuidFormat is a way to write a UUID. The Guide's servers use the text as a
// file name, so each knows a job only as it wrote it.
type uuidFormat struct{ upper, dashed bool }

var (
	lowerCase      = uuidFormat{}
	allUUIDFormats = []uuidFormat{lowerCase, {upper: true}, {dashed: true}, {upper: true, dashed: true}}
)

func (s uuidFormat) format(id ID) []byte {
	text := id.String()
	if s.dashed {
		text = uuid.UUID(id).String()
	}
	if s.upper {
		text = strings.ToUpper(text)
	}
	return []byte(text)
}

// uuidFormatOf fails for a UUID without letters, whose case cannot be seen.
func uuidFormatOf(text []byte) (s uuidFormat, ok bool) {
	s = uuidFormat{upper: bytes.ContainsAny(text, "ABCDEF"), dashed: bytes.ContainsRune(text, '-')}
	return s, s.upper != bytes.ContainsAny(text, "abcdef")
}

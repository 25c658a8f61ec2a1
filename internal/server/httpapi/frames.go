package httpapi

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/internal/wire/api"
	"github.com/titanic/titanic/mdp"
)

const previewFrames, previewBytes = 32, 4096

func preview(frames [][]byte) api.Preview {
	p := api.Preview{Count: len(frames), Size: mdp.Size(frames), Frames: []api.Frame{}}
	for _, frame := range frames[:min(len(frames), previewFrames)] {
		p.Frames = append(p.Frames, encodeFrame(frame, previewBytes))
	}
	return p
}

// encodeFrame keeps up to limit bytes of a frame.
func encodeFrame(frame []byte, limit int) api.Frame {
	f := api.Frame{Size: len(frame), Truncated: len(frame) > limit}
	kept := frame[:min(len(frame), limit)]
	// A cut through a character must not make text look binary.
	end := len(kept)
	for f.Truncated && end > max(limit-utf8.UTFMax, 0) && !utf8.RuneStart(frame[end]) {
		end--
	}
	if isText(kept[:end]) {
		f.Text = new(string(kept[:end]))
	} else {
		f.Base64 = kept
	}
	return f
}

func isText(frame []byte) bool {
	return utf8.Valid(frame) && !bytes.ContainsFunc(frame, func(r rune) bool {
		return unicode.IsControl(r) && r != '\n' && r != '\r' && r != '\t'
	})
}

// frameList reads frames, each a string or an object with "text" or "base64".
type frameList [][]byte

// UnmarshalJSON stops at the limit on frames, as empty ones cost more memory
// than they take on the wire.
func (l *frameList) UnmarshalJSON(array []byte) error {
	*l = nil
	decoder := json.NewDecoder(bytes.NewReader(array))
	if token, err := decoder.Token(); err != nil || token != json.Delim('[') {
		return invalid(`"frames" must be an array, such as ["text", {"base64": "AAE="}]`)
	}
	for decoder.More() {
		if len(*l) == wire.MaxFrames {
			return refuse(wire.CodeTooLarge, "the job has over %d frames; join some", wire.MaxFrames)
		}
		var value json.RawMessage
		if err := decoder.Decode(&value); err != nil {
			return err
		}
		frame, ok := decodeFrame(value)
		if !ok {
			return invalid(`frame %d must be Unicode text, or an object with either "text" or standard "base64"`, len(*l))
		}
		*l = append(*l, frame)
	}
	return nil
}

func decodeFrame(value json.RawMessage) (frame []byte, ok bool) {
	if text, ok := decodeText(value); ok {
		return []byte(text), true
	}
	var fields struct{ Text, Base64 json.RawMessage }
	if decode(value, &fields, "") != nil || (fields.Text == nil) == (fields.Base64 == nil) {
		return nil, false
	}
	if fields.Text != nil {
		text, ok := decodeText(fields.Text)
		return []byte(text), ok
	}
	text, ok := decodeText(fields.Base64)
	frame, err := base64.StdEncoding.DecodeString(text)
	return frame, ok && err == nil
}

// escapes matches each escape of a JSON string, a surrogate pair as one. Its
// group is half of a pair that stands alone.
var escapes = regexp.MustCompile(`(?i)\\ud[89ab]..\\ud[c-f]..|(\\ud[89a-f]..)|\\.`)

// decodeText reads a JSON string, unless encoding/json would have to alter it.
func decodeText(value json.RawMessage) (text string, ok bool) {
	if !bytes.HasPrefix(value, []byte(`"`)) || json.Unmarshal(value, &text) != nil {
		return "", false
	}
	if !strings.ContainsRune(text, unicode.ReplacementChar) {
		return text, true
	}
	for {
		match := escapes.FindSubmatchIndex(value)
		if match == nil || match[2] >= 0 {
			return text, match == nil
		}
		value = value[match[1]:]
	}
}

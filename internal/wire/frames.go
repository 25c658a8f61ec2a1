package wire

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"math"
	"strconv"
	"unicode"
	"unicode/utf8"
)

// Frame is a frame as a server shows it in JSON. It has Text if it is printable
// UTF-8, and otherwise Base64.
type Frame struct {
	Size      int     `json:"size"` // of the whole frame
	Text      *string `json:"text,omitzero"`
	Base64    []byte  `json:"base64,omitzero"`
	Truncated bool    `json:"truncated,omitzero"`
}

// EncodeFrame keeps up to limit bytes of a frame.
func EncodeFrame(frame []byte, limit int) Frame {
	f := Frame{Size: len(frame), Truncated: len(frame) > limit}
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

// Bytes is as much of the frame as f holds.
func (f Frame) Bytes() []byte {
	if f.Text != nil {
		return []byte(*f.Text)
	}
	return f.Base64
}

func isText(frame []byte) bool {
	return utf8.Valid(frame) && !bytes.ContainsFunc(frame, func(r rune) bool {
		return unicode.IsControl(r) && r != '\n' && r != '\r' && r != '\t'
	})
}

// appendFrame writes a whole frame as a Frame.
func appendFrame(b, frame []byte) []byte {
	b = strconv.AppendInt(append(b, `{"size":`...), int64(len(frame)), 10)
	if isText(frame) {
		return append(appendQuoted(appendName(b, "text"), frame), '}')
	}
	return append(base64.StdEncoding.AppendEncode(append(b, `,"base64":"`...), frame), `"}`...)
}

// appendBareFrame writes a frame as clients send it.
func appendBareFrame(b, frame []byte) []byte {
	if isText(frame) {
		return appendQuoted(b, frame)
	}
	return append(base64.StdEncoding.AppendEncode(append(b, `{"base64":"`...), frame), `"}`...)
}

// MaxJSONSize bounds a JSON message that carries size bytes of frames. It leaves
// room for base64, for escapes in text, and for the punctuation around every frame.
func MaxJSONSize(size int64) int64 { return 2*min(size, math.MaxInt64/8) + 32*MaxFrames }

// Frames are frames as clients send them in JSON: each a string, or an object
// with "text" or "base64". A whole Frame is such an object.
type Frames [][]byte

// MarshalJSON writes text as strings, and the rest as base64.
func (f Frames) MarshalJSON() ([]byte, error) { return appendList(nil, f, appendBareFrame), nil }

// UnmarshalJSON reads up to MaxFrames frames. Its error is an *Error.
func (f *Frames) UnmarshalJSON(array []byte) error {
	if array = bytes.TrimSpace(array); !json.Valid(array) {
		array = []byte("null")
	}
	frames, err := readFrames("frames", array, MaxFrames)
	if *f = frames; err != nil {
		return err
	}
	return nil
}

// readFrames stops at a limit, as empty frames cost more memory than they take on the wire.
func readFrames(name string, array []byte, limit int) ([][]byte, *Error) {
	if array[0] != '[' {
		return nil, invalid(`%q must be an array, such as ["text", {"base64": "AAE="}]`, name)
	}
	var frames [][]byte
	for value := range elements(array) {
		if len(frames) == limit {
			return nil, tooLarge("%q has over %d frames; join some", name, limit)
		}
		frame, ok := readFrame(value)
		if !ok {
			return nil, invalid(`%q: frame %d must be Unicode text, or an object with either "text" or standard "base64"`, name, len(frames))
		}
		frames = append(frames, frame)
	}
	return frames, nil
}

func readFrame(value []byte) ([]byte, bool) {
	if value[0] != '{' {
		text, ok := unquote(value)
		return bytes.Clone(text), ok
	}
	var text, encoded, size []byte
	for name, value := range members(value) {
		switch {
		case bytes.EqualFold(name, []byte("text")):
			text = value
		case bytes.EqualFold(name, []byte("base64")):
			encoded = value
		case string(name) == "size":
			size = value
		default:
			return nil, false
		}
	}
	var frame []byte
	var ok bool
	switch {
	case encoded == nil:
		frame, ok = unquote(text)
		frame = bytes.Clone(frame)
	case text == nil:
		var err error
		encoded, ok = unquote(encoded)
		frame, err = base64.StdEncoding.AppendDecode([]byte{}, encoded)
		ok = ok && err == nil
	}
	return frame, ok && (size == nil || string(size) == strconv.Itoa(len(frame)))
}

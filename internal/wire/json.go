package wire

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"io"
	"iter"
	"regexp"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"
)

// DecodeJSON reads one JSON value that has only known fields. Its error is an
// *Error that shows the example.
func DecodeJSON(body []byte, into any, example string) error {
	// encoding/json would turn bad bytes into U+FFFD.
	if !utf8.Valid(body) {
		return invalid("the body is not UTF-8; send JSON such as %s", example)
	}
	decoder := json.NewDecoder(bytes.NewReader(body))
	decoder.DisallowUnknownFields()
	err := decoder.Decode(into)
	if refusal, ok := errors.AsType[*Error](err); ok {
		return refusal
	}
	if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		return invalid("%s cannot be a JSON %.20s; send JSON such as %s", cmp.Or(wrong.Field, "the body"), wrong.Value, example)
	}
	switch {
	case errors.Is(err, io.EOF):
		return invalid("the body is empty; send JSON such as %s", example)
	case err != nil:
		return invalid("%.200s; send JSON such as %s", strings.TrimPrefix(err.Error(), "json: "), example)
	case len(bytes.TrimSpace(body[decoder.InputOffset():])) > 0:
		return invalid("the body goes on after its JSON value; send one, such as %s", example)
	}
	return nil
}

// validObject returns the JSON object that body holds. members and elements,
// which read messages with many jobs several times as fast as encoding/json,
// rely on this check.
func validObject(body []byte, example string) ([]byte, error) {
	if object := bytes.TrimSpace(body); utf8.Valid(body) && json.Valid(body) && object[0] == '{' {
		return object, nil
	}
	err := DecodeJSON(body, new(json.RawMessage), example)
	return nil, cmp.Or[error](err, invalid("the body must be a JSON object, such as %s", example))
}

// elements yields the values of a valid JSON array, or the names and values of
// an object in turn.
func elements(container []byte) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		for at := 1; at < len(container)-1; {
			switch container[at] {
			case ' ', '\t', '\r', '\n', ',', ':':
				at++
			default:
				end := at + valueLength(container[at:])
				if !yield(container[at:end]) {
					return
				}
				at = end
			}
		}
	}
}

// members yields the names and values of a valid JSON object.
func members(object []byte) iter.Seq2[[]byte, []byte] {
	return func(yield func(name, value []byte) bool) {
		var name []byte
		for value := range elements(object) {
			if name == nil {
				name = value
				continue
			}
			text, ok := unquote(name)
			if !ok {
				text = []byte{0xff} // matches no field, and is no text
			}
			if !yield(text, value) {
				return
			}
			name = nil
		}
	}
}

// valueLength measures the valid JSON value that starts data, which goes on after it.
func valueLength(data []byte) int {
	if c := data[0]; c != '"' && c != '{' && c != '[' {
		return bytes.IndexAny(data, ",]} \t\r\n")
	}
	for at, depth := 0, 0; ; {
		switch data[at] {
		case '"':
			for at++; data[at] != '"'; at++ {
				if data[at] == '\\' {
					at++
				}
			}
		case '{', '[':
			depth++
		case '}', ']':
			depth--
		}
		if at++; depth == 0 {
			return at
		}
	}
}

// readFields calls read for each member of an object that is not null. It
// refuses a member that names does not list, or that comes twice.
func readFields(object []byte, names []string, read func(name string, value []byte) *Error) *Error {
	if object[0] != '{' {
		return invalid("must be an object with the fields %s", strings.Join(names, ", "))
	}
	var seen uint64
	for name, value := range members(object) {
		at := indexOf(names, name)
		switch {
		case at < 0:
			return invalid("unknown field %.64q; the fields are %s", string(name), strings.Join(names, ", "))
		case seen&(1<<at) != 0:
			return invalid("%q is given twice; keep one", names[at])
		case value[0] != 'n':
			if err := read(names[at], value); err != nil {
				return err
			}
		}
		seen |= 1 << at
	}
	return nil
}

func indexOf(names []string, name []byte) int {
	return slices.IndexFunc(names, func(known string) bool { return known == string(name) })
}

// readList reads an array of up to limit elements.
func readList[T any](name string, array []byte, limit int, into *[]T, read func(*T, []byte) *Error) *Error {
	if array[0] != '[' {
		return invalid("%q must be an array", name)
	}
	for value := range elements(array) {
		at := len(*into)
		if at == limit {
			return tooLarge("%q has over %d entries; send fewer at a time", name, limit)
		}
		*into = append(*into, *new(T))
		if err := read(&(*into)[at], value); err != nil {
			return err.within("%s[%d]", name, at)
		}
	}
	return nil
}

// What a field must be.
const (
	wantText     = "a string of valid Unicode"
	wantName     = wantText + " that is not empty"
	wantDuration = `a duration with a unit, such as "90s", of at most 100 years`
)

// mustBe refuses a field unless ok.
func mustBe(ok bool, name, want string) *Error {
	if ok {
		return nil
	}
	return invalid("%q must be %s", name, want)
}

// escapes matches each escape of a JSON string, a surrogate pair as one. Its
// group is half of a pair that stands alone.
var escapes = regexp.MustCompile(`(?i)\\ud[89ab]..\\ud[c-f]..|(\\ud[89a-f]..)|\\.`)

// DecodeText reads a valid JSON value as a string, unless it is something else
// or encoding/json would have to alter it.
func DecodeText(value []byte) (string, bool) {
	text, ok := unquote(value)
	return string(text), ok
}

// unquote is DecodeText, but its result may be part of value.
func unquote(value []byte) ([]byte, bool) {
	if len(value) < 2 || value[0] != '"' {
		return nil, false
	}
	if bytes.IndexByte(value, '\\') < 0 {
		return value[1 : len(value)-1], true
	}
	var text string
	if json.Unmarshal(value, &text) != nil {
		return nil, false
	}
	for strings.ContainsRune(text, unicode.ReplacementChar) {
		match := escapes.FindSubmatchIndex(value)
		if match == nil {
			break
		}
		if match[2] >= 0 {
			return nil, false
		}
		value = value[match[1]:]
	}
	return []byte(text), true
}

// appendQuoted writes text as a JSON string. Bytes that are not UTF-8 stay as
// they are, so that a check refuses them and nothing is altered unseen.
func appendQuoted[T string | []byte](b []byte, text T) []byte {
	const digits = "0123456789abcdef"
	b = append(b, '"')
	start := 0
	for i := range len(text) {
		c := text[i]
		if c >= ' ' && c != '"' && c != '\\' {
			continue
		}
		b, start = append(b, text[start:i]...), i+1
		switch {
		case c == '\n':
			b = append(b, `\n`...)
		case c < ' ':
			b = append(b, '\\', 'u', '0', '0', digits[c>>4], digits[c&15])
		default:
			b = append(b, '\\', c)
		}
	}
	return append(append(b, text[start:]...), '"')
}

// appendList writes a JSON array.
func appendList[T any](b []byte, list []T, write func([]byte, T) []byte) []byte {
	b = append(b, '[')
	for i, element := range list {
		if i > 0 {
			b = append(b, ',')
		}
		b = write(b, element)
	}
	return append(b, ']')
}

// appendName starts a member of an object that already has one.
func appendName(b []byte, name string) []byte {
	return append(append(append(b, `,"`...), name...), `":`...)
}

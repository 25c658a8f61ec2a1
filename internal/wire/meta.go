package wire

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"maps"
	"slices"
	"strings"
	"unicode/utf8"
)

// MaxMeta is the most bytes in all the names and values of a Meta.
const MaxMeta = 4 << 10

// Meta is a set of named texts that cannot change, and that == can compare.
// The zero value is empty.
type Meta struct {
	object string // JSON with sorted names, so that equal sets are equal; or ""
}

// NewMeta copies pairs.
func NewMeta(pairs map[string]string) Meta {
	if len(pairs) == 0 {
		return Meta{}
	}
	var b []byte
	for _, name := range slices.Sorted(maps.Keys(pairs)) {
		b = appendQuoted(append(appendQuoted(append(b, ','), name), ':'), pairs[name])
	}
	b[0] = '{'
	return Meta{string(append(b, '}'))}
}

// ParseMeta reads a JSON object of strings, such as String returns. Empty text
// and null are the empty Meta.
func ParseMeta(text string) (m Meta, err error) {
	err = m.UnmarshalJSON([]byte(text))
	return m, err
}

// IsZero reports whether there are no pairs.
func (m Meta) IsZero() bool { return m.object == "" }

// All yields the pairs, sorted by name.
func (m Meta) All() iter.Seq2[string, string] {
	return func(yield func(name, value string) bool) {
		for name, value := range members([]byte(m.object)) {
			if text, _ := DecodeText(value); !yield(string(name), text) {
				return
			}
		}
	}
}

// Get returns the value of a name, and whether it is there.
func (m Meta) Get(name string) (string, bool) {
	for n, value := range m.All() {
		if n == name {
			return value, true
		}
	}
	return "", false
}

// Map returns a copy of the pairs.
func (m Meta) Map() map[string]string { return maps.Collect(m.All()) }

// String returns a JSON object, or "" if there are no pairs.
func (m Meta) String() string { return m.object }

// MarshalJSON writes an object.
func (m Meta) MarshalJSON() ([]byte, error) { return []byte(cmp.Or(m.object, "{}")), nil }

// UnmarshalJSON is ParseMeta.
func (m *Meta) UnmarshalJSON(object []byte) error {
	*m = Meta{}
	if object = bytes.TrimSpace(object); len(object) == 0 || string(object) == "{}" || string(object) == "null" {
		return nil
	}
	if object[0] != '{' || !json.Valid(object) {
		return errors.New(`want an object of strings, such as {"order": "17"}`)
	}
	pairs := map[string]string{}
	for name, value := range members(object) {
		text, ok := DecodeText(value)
		if !ok {
			return fmt.Errorf("the value of %.64q is not a string of valid Unicode", name)
		}
		if _, twice := pairs[string(name)]; twice {
			return fmt.Errorf("%.64q is given twice", name)
		}
		pairs[string(name)] = text
	}
	*m = NewMeta(pairs)
	return nil
}

// Check says why a job cannot have m, or returns nil.
func (m Meta) Check() error {
	if m.IsZero() {
		return nil
	}
	if !utf8.ValidString(m.object) {
		return errors.New("must be UTF-8 text")
	}
	size := 0
	for name, value := range m.All() {
		if size += len(name) + len(value); name == "" {
			return errors.New("has an empty name")
		}
		if strings.ContainsRune(name+value, 0) { // PostgreSQL's jsonb cannot hold it
			return fmt.Errorf("has a NUL character in %.64q; remove it", name)
		}
	}
	if size > MaxMeta {
		return fmt.Errorf("has %d bytes of names and values; use at most %d", size, MaxMeta)
	}
	return nil
}

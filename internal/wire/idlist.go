package wire

import (
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// IDList is a list of IDs that cannot change, and that == can compare. The
// zero value is empty.
type IDList struct{ packed string }

// NewIDList lists ids in their order, repeats included.
func NewIDList(ids ...ID) IDList {
	var packed strings.Builder
	packed.Grow(len(ids) * len(ID{}))
	for _, id := range ids {
		packed.Write(id[:])
	}
	return IDList{packed.String()}
}

// Len is the number of IDs.
func (l IDList) Len() int { return len(l.packed) / len(ID{}) }

// IDs returns a copy of the IDs, or nil if there are none.
func (l IDList) IDs() []ID {
	var ids []ID
	for id := range slices.Chunk([]byte(l.packed), len(ID{})) {
		ids = append(ids, ID(id))
	}
	return ids
}

// String prints the list as a slice.
func (l IDList) String() string { return fmt.Sprint(l.IDs()) }

// MarshalJSON writes an array of UUIDs.
func (l IDList) MarshalJSON() ([]byte, error) { return appendList(nil, l.IDs(), appendID), nil }

// UnmarshalJSON reads an array of UUIDs.
func (l *IDList) UnmarshalJSON(array []byte) error {
	var texts []string
	if json.Unmarshal(array, &texts) != nil {
		return errors.New("want an array of UUIDs")
	}
	ids := make([]ID, len(texts))
	for i, text := range texts {
		var err error
		if ids[i], err = ParseID(text); err != nil {
			return err
		}
	}
	*l = NewIDList(ids...)
	return nil
}

func appendID(b []byte, id ID) []byte { return append(hex.AppendEncode(append(b, '"'), id[:]), '"') }

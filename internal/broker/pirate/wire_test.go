package pirate

import (
	"bytes"
	"slices"
	"testing"
)

func FuzzDecode(f *testing.F) {
	for _, seed := range []string{"\x01", "|\x01", "\x02", "client||a||b", "|client||", ""} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		frames := bytes.Split(data, []byte("|"))
		decode(frames)
		for _, envelope := range [][][]byte{{[]byte("client"), nil}, {nil, []byte("client"), nil}} {
			if m := decode(append(envelope, frames...)); m.kind != reply || !slices.EqualFunc(m.body, frames, bytes.Equal) {
				t.Errorf("the body %q came out as %+v", frames, m)
			}
		}
	})
}

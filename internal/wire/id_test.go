package wire_test

import (
	"strings"
	"testing"

	"github.com/titanic/titanic/internal/wire"
)

const plainID, dashedID = "0192a3b4c5d67e8f9a0b1c2d3e4f5a6b", "0192a3b4-c5d6-7e8f-9a0b-1c2d3e4f5a6b"

func TestParseID(t *testing.T) {
	for _, text := range []string{plainID, dashedID, strings.ToUpper(plainID), strings.ToUpper(dashedID)} {
		if id, err := wire.ParseID(text); err != nil || id.String() != plainID {
			t.Errorf("%q reads as %v, %v", text, id, err)
		}
	}
	for _, text := range []string{"", plainID[1:], plainID + "0", plainID + "----", "g" + plainID[1:], "{" + dashedID + "}", "urn:uuid:" + dashedID} {
		if id, err := wire.ParseID(text); err == nil {
			t.Errorf("%q reads as %v", text, id)
		}
	}
}

func FuzzParseID(f *testing.F) {
	f.Add(plainID)
	f.Add(dashedID)
	f.Fuzz(func(t *testing.T, text string) {
		if id, err := wire.ParseID(text); err == nil && id.String() != strings.ToLower(strings.ReplaceAll(text, "-", "")) {
			t.Fatalf("%q reads as %v", text, id)
		}
	})
}

package mdp

import (
	"bytes"
	"errors"
	"strings"
	"testing"

	"github.com/titanic/titanic/internal/testing/testkit"
)

// wire turns "a|b" into frames.
func wire(text string) [][]byte { return bytes.Split([]byte(text), []byte("|")) }

var wellFormed = map[string]Message{
	"|MDPC01|echo|a||b":     {Kind: Client, Service: "echo", Body: wire("a||b")},
	"|MDPC01|echo":          {Kind: Client, Service: "echo"},
	"|MDPW01|\x01|echo":     {Kind: Ready, Service: "echo"},
	"|MDPW01|\x02|who||a|":  {Kind: Request, Address: []byte("who"), Body: wire("a|")},
	"|MDPW01|\x03|\x00w|||": {Kind: Reply, Address: []byte("\x00w"), Body: wire("|")},
	"|MDPW01|\x03|who|":     {Kind: Reply, Address: []byte("who")},
	"|MDPW01|\x04":          {Kind: Heartbeat},
	"|MDPW01|\x05":          {Kind: Disconnect},
}

func TestMessagesAreThoseOfTheRFC(t *testing.T) {
	for text, want := range wellFormed {
		got, err := Parse(wire(text))
		if err != nil || got.Kind != want.Kind || got.Service != want.Service || !bytes.Equal(got.Address, want.Address) || !testkit.SameFrames(got.Body, want.Body) {
			t.Errorf("%q parses as %+v, %v", text, got, err)
		}
		if frames := want.AppendFrames(wire("route")); !testkit.SameFrames(frames, wire("route|"+text)) {
			t.Errorf("%+v is sent as %q", want, frames)
		}
	}
}

func TestMalformedMessages(t *testing.T) {
	for _, text := range []string{
		"", "|MDPC01", "x|MDPC01|echo|a", "MDPC01|echo|a", "|MDPC02|echo|a", "|mdpc01|echo|a",
		"|MDPW01|", "|MDPW01|\x00", "|MDPW01|\x06", "|MDPW01|\x04\x04",
		"|MDPW01|\x01", "|MDPW01|\x01|a|b", "|MDPW01|\x04|", "|MDPW01|\x05|why",
		"|MDPW01|\x02", "|MDPW01|\x03|who", "|MDPW01|\x03|||a", "|MDPW01|\x03|who|x|a",
	} {
		if m, err := Parse(wire(text)); !errors.Is(err, ErrMalformed) {
			t.Errorf("%q parses as %+v, %v", text, m, err)
		}
	}
}

func TestServiceNames(t *testing.T) {
	for name, good := range map[string]bool{
		"echo": true, "Mail.Send": true, "größe ändern": true, "mmi": true, strings.Repeat("x", 255): true,
		"": false, "mmi.service": false, "a\nb": false, "a\x00": false, "\x7f": false, "\u009b": false, strings.Repeat("é", 128): false,
	} {
		if err := CheckService(name); (err == nil) != good {
			t.Errorf("%q: %v", name, err)
		}
	}
}

func FuzzParse(f *testing.F) {
	for text := range wellFormed {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		switch m, err := Parse(wire(text)); {
		case err != nil && !errors.Is(err, ErrMalformed):
			t.Fatalf("%q: unmarked error %v", text, err)
		case err == nil && !testkit.SameFrames(m.Frames(), wire(text)):
			t.Fatalf("%q comes back as %q", text, m.Frames())
		}
	})
}

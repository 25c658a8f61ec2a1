package dialect

import (
	"bytes"
	"errors"
	"fmt"
	"testing"

	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/mdp"
)

// split turns "a|b" into frames.
func split(text string) [][]byte { return bytes.Split([]byte(text), []byte("|")) }

func show(m mdp.Message) string {
	return fmt.Sprintf("%d %q %q %q", m.Kind, m.Service, m.Address, m.Body)
}

var who = []byte("who")

// captured has each message as All's dialects spell it.
var captured = []struct {
	message   mdp.Message
	direction Direction
	texts     [4]string
}{
	{mdp.Message{Kind: mdp.Client, Service: "echo", Body: split("a||b")}, ToBroker,
		[4]string{"|MDPC01|echo|a||b", "MDPC02|\x01|echo|a||b", "|MDPC02|\x02|echo|a||b", "\xaa\xa4\x01\x06MDPC02\x01\x04echo|a||b"}},
	{mdp.Message{Kind: ClientPartial, Service: "echo", Body: split("a")}, FromBroker,
		[4]string{"", "MDPC02|\x02|echo|a", "|MDPC02|\x03|a", "\xaa\xa4\x02\x06MDPC02\x02\x04echo|a"}},
	{mdp.Message{Kind: mdp.Client, Service: "echo"}, FromBroker,
		[4]string{"|MDPC01|echo", "MDPC02|\x03|echo", "|MDPC02|\x04", "\xaa\xa4\x03\x06MDPC02\x03\x04echo"}},
	{mdp.Message{Kind: mdp.Ready, Service: "echo"}, ToBroker,
		[4]string{"|MDPW01|\x01|echo", "MDPW02|\x01|echo", "|MDPW02|\x01|echo", "\xaa\xa4\x04\x06MDPW02\x01\x04echo"}},
	{mdp.Message{Kind: mdp.Request, Address: who, Body: split("|a")}, FromBroker,
		[4]string{"|MDPW01|\x02|who|||a", "MDPW02|\x02|who|||a", "|MDPW02|\x02|who|||a", "\xaa\xa4\x05\x06MDPW02\x02|who|||a"}},
	{mdp.Message{Kind: Partial, Address: who, Body: split("a")}, ToBroker,
		[4]string{"", "MDPW02|\x03|who||a", "|MDPW02|\x03|who||a", "\xaa\xa4\x06\x06MDPW02\x03|who||a"}},
	{mdp.Message{Kind: mdp.Reply, Address: who, Body: split("a")}, ToBroker,
		[4]string{"|MDPW01|\x03|who||a", "MDPW02|\x04|who||a", "|MDPW02|\x04|who||a", "\xaa\xa4\x07\x06MDPW02\x04|who||a"}},
	{mdp.Message{Kind: mdp.Heartbeat}, FromBroker, [4]string{"|MDPW01|\x04", "MDPW02|\x05", "|MDPW02|\x05", "\xaa\xa4\x08\x06MDPW02\x05"}},
	{mdp.Message{Kind: mdp.Disconnect}, ToBroker, [4]string{"|MDPW01|\x05", "MDPW02|\x06", "|MDPW02|\x06", "\xaa\xa4\x09\x06MDPW02\x06"}},
}

func TestMessagesAreThoseOfRealPeers(t *testing.T) {
	for _, c := range captured {
		for i, codec := range All() {
			text, want := c.texts[i], c.message
			if text == "" {
				continue
			}
			if frames := codec.Append(split("route"), want, c.direction); !testkit.SameFrames(frames, split("route|"+text)) {
				t.Errorf("%s sends %q, want %q", codec.Name, frames, text)
			}
			if codec.OmitsService && c.direction == FromBroker {
				want.Service = ""
			}
			got, err := codec.Parse(split(text), c.direction)
			if err != nil || show(got) != show(want) || Detect(split(text)) != codec || Named(codec.Name) != codec {
				t.Errorf("%q parses in %s as %s, %v", text, Detect(split(text)).Name, show(got), err)
			}
		}
	}
}

func TestBentMessagesAreUnderstood(t *testing.T) {
	for text, want := range map[string]mdp.Message{
		"|MDPW01|\x03|who|a|b": {Kind: mdp.Reply, Address: who, Body: split("a|b")},
		"MDPW02|\x04|who|a":    {Kind: mdp.Reply, Address: who, Body: split("a")},
		"|MDPW01|\x03|who":     {Kind: mdp.Reply, Address: who},
		"|MDPW01|\x05|echo":    {Kind: mdp.Disconnect},
	} {
		got, err := Detect(split(text)).Parse(split(text), ToBroker)
		testkit.Must(t, err)
		testkit.Same(t, show(got), show(want))
	}
}

func TestMalformedMessages(t *testing.T) {
	for _, text := range []string{
		"", "x", "|MDPW01|\x06", "|MDPW01|\x03", "MDPC02", "MDPC02|\x01", "MDPC02|\x03|echo|a", "MDPW02|\x00", "MDPW02|\x07", "MDPW02|\x01",
		"|MDPC02", "|MDPC02|\x01|echo|a", "|MDPC02|\x02", "|MDPW02|\x05\x05", "\xaa\xa4", "\xaa\xa4\x01\x06MDPC02\x01", "\xaa\xa4\x01\x06MDPC02\x01\x05echo|a",
		"\xaa\xa4\x02\x06MDPC02\x01\x04echo|a", "\xaa\xa4\x08\x06MDPW03\x05", "\xaa\xa4\x08\x07MDPW02\x05", "\xaa\xa4\x07\x06MDPW02\x04",
	} {
		if m, err := Detect(split(text)).Parse(split(text), ToBroker); !errors.Is(err, mdp.ErrMalformed) {
			t.Errorf("%q parses as %s, %v", text, show(m), err)
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, c := range captured {
		for _, text := range c.texts {
			f.Add(text, bool(c.direction))
		}
	}
	f.Fuzz(func(t *testing.T, text string, toBroker bool) {
		for _, codec := range All() {
			m, err := codec.Parse(split(text), Direction(toBroker))
			if err != nil {
				testkit.WantIs(t, err, mdp.ErrMalformed)
				continue
			}
			again, err := codec.Parse(codec.Append(nil, m, Direction(toBroker)), Direction(toBroker))
			testkit.Must(t, err)
			testkit.Same(t, show(again), show(m))
		}
	})
}

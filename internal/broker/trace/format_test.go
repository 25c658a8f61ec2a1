package trace

import (
	"strings"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/testing/testkit"
)

func TestEveryDialectIsDecoded(t *testing.T) {
	long := strings.Repeat("s", 255)
	for text, want := range map[string]string{
		"MDPC02|\x01|s|x":                       `<- "id" mdp02 client REQUEST "s" ["x"]`,
		"MDPC02|\x02|s|x":                       `-> "id" mdp02 client PARTIAL "s" ["x"]`,
		"|MDPC02|\x04|x":                        `-> "id" majortomo client FINAL ["x"]`,
		"|MDPW02|\x03|c||x":                     `<- "id" majortomo worker PARTIAL for "c" ["x"]`,
		"\xaa\xa4\x07\x06MDPW02\x04|c||x":       `<- "id" zproto worker FINAL for "c" ["x"]`,
		"\xaa\xa4\x08\x06MDPW02\x05":            `-> "id" zproto worker HEARTBEAT`,
		"\xaa\xa4\x04\x06MDPW02\x01\xff" + long: `<- "id" zproto worker READY "` + long + `"`,
	} {
		records, err := decode(appendRecord([]byte(header), 1, time.Now(), want[0] == '<', testkit.Frames(strings.Split("id|"+text, "|")...)))
		testkit.Must(t, err)
		_, got, _ := strings.Cut(records[0].String(), " ")
		testkit.Same(t, got, want)
		testkit.Same(t, records[0].IsHeartbeat(), strings.HasSuffix(want, "HEARTBEAT"))
	}
}

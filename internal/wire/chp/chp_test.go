package chp_test

import (
	"strconv"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/wire/chp"
)

var id = [16]byte{0xab, 15: 1}

const idText = "ab000000000000000000000000000001"

func TestMessageOnTheWire(t *testing.T) {
	m := chp.Message{Key: "/k", Sequence: 258, Properties: chp.Property("a", "b=c") + chp.Property(chp.TTL, "5"), Value: []byte("v")}
	want := []string{"/k", "\x00\x00\x00\x00\x00\x00\x01\x02", "", "a=b=c\nttl=5\n", "v"}
	testkit.Same(t, testkit.Strings(m.Frames()), want)
	testkit.Same(t, []string{m.Property("a"), m.Property(chp.TTL), m.Property("t")}, []string{"b=c", "5", ""})
	for _, bad := range [][]string{nil, {"/k", "12345678", "v"}, {"/k", "1", "", "", "v"}, {"/k", "12345678", "short", "", "v"}} {
		_, err := chp.Parse(testkit.Frames(bad...))
		testkit.WantIs(t, err, chp.ErrMalformed)
	}
}

func TestKeys(t *testing.T) {
	const name, encoded = "a/b c+%é.-_~", "a%2Fb%20c%2B%25%C3%A9.-_~"
	for text, want := range map[string]chp.Key{
		"/services/" + encoded:            {Kind: chp.ServiceKind, Service: name},
		"/jobs/" + encoded + "/" + idText: {Kind: chp.JobKind, Service: name, ID: id},
		"/progress/" + idText:             {Kind: chp.ProgressKind, ID: id},
	} {
		if got, ok := chp.ParseKey(text); !ok || got != want || spell(want) != text {
			t.Errorf("%s parses as %+v, and is spelt %s", text, got, spell(want))
		}
	}
	for _, text := range []string{"", "/services/", "/services/a/", "/services/%2f", "/jobs/a/", "/jobs//" + idText, "/progress/" + strings.ToUpper(idText)} {
		if key, ok := chp.ParseKey(text); ok {
			t.Errorf("%q parses as %+v", text, key)
		}
	}
	if longest := chp.JobKey(strings.Repeat("/", 255), id); len(longest) > chp.MaxKey {
		t.Errorf("a key has %d bytes", len(longest))
	}
}

func spell(key chp.Key) string {
	switch key.Kind {
	case chp.ServiceKind:
		return chp.ServiceKey(key.Service)
	case chp.JobKind:
		return chp.JobKey(key.Service, key.ID)
	}
	return chp.ProgressKey(key.ID)
}

func TestEndpoints(t *testing.T) {
	got, err := chp.EndpointsOf("tcp://[::1]:65533")
	testkit.Must(t, err)
	testkit.Same(t, got, chp.Endpoints{Snapshot: "tcp://[::1]:65533", Publisher: "tcp://[::1]:65534", Collector: "tcp://[::1]:65535"})
	for _, bad := range []string{"", "ipc://feed", "tcp://127.0.0.1", "tcp://127.0.0.1:0", "tcp://127.0.0.1:65534", "127.0.0.1:7000"} {
		_, err := chp.EndpointsOf(bad)
		testkit.WantError(t, err, strconv.Quote(bad))
	}
}

func TestChainShowsEveryLossAndNoOther(t *testing.T) {
	keys := []string{chp.JobKey("a", id), chp.JobKey("a/b", id), chp.ServiceKey("a"), chp.ProgressKey(id)}
	rapid.Check(t, func(t *rapid.T) {
		subtree := rapid.SampledFrom([]string{"/", chp.Jobs, chp.JobsOf("a"), chp.Services, chp.Progress}).Draw(t, "subtree")
		chain := chp.NewChain(100)
		last, lost := chain.Sequence(), false
		for range 50 {
			fate := rapid.IntRange(0, 9).Draw(t, "fate")
			if fate == 9 {
				chain.Break()
				lost = true
			} else if m := chain.Next(rapid.SampledFrom(keys).Draw(t, "key"), nil); !strings.HasPrefix(m.Key, subtree) {
				continue
			} else if fate == 8 {
				lost = true
			} else {
				if gap := m.Previous(subtree) > last; gap != lost {
					t.Fatalf("%+v shows a gap: %v; something was lost: %v", m, gap, lost)
				}
				last, lost = m.Sequence, false
			}
			if behind := chain.Latest(subtree) > last; behind != lost {
				t.Fatalf("Latest shows a gap: %v; something was lost: %v", behind, lost)
			}
		}
	})
}

func FuzzParse(f *testing.F) {
	f.Add("/jobs/a/"+idText+"|12345678||prev=1,2\nttl=3\n|{}", "/jobs/a/")
	f.Add("\x01/jobs/", "")
	f.Fuzz(func(t *testing.T, joined, subtree string) {
		frames := strings.Split(joined, "|")
		if prefix, subscribed := chp.ParseSubscription(testkit.Frames(frames...)); subscribed && "\x01"+prefix != joined {
			t.Errorf("%q subscribes to %q", joined, prefix)
		}
		m, err := chp.Parse(testkit.Frames(frames...))
		if err != nil {
			return
		}
		m.Previous(subtree)
		testkit.Same(t, testkit.Strings(m.Frames()), frames)
	})
}

func FuzzParseKey(f *testing.F) {
	f.Add("/jobs/a%2Fb/" + idText)
	f.Add("/services/%")
	f.Fuzz(func(t *testing.T, text string) {
		if key, ok := chp.ParseKey(text); ok && spell(key) != text {
			t.Errorf("%q comes back as %q", text, spell(key))
		}
		if key, _ := chp.ParseKey(chp.JobKey(text, id)); text != "" && (key.Service != text || !chp.IsSubtree(chp.JobsOf(text))) {
			t.Errorf("the name %q comes back as %q", text, key.Service)
		}
	})
}

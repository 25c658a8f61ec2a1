package wire_test

import (
	"encoding/json"
	"errors"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/wire"
)

var ticket = wire.Ticket{ID: wire.ID{1, 2, 3}, Token: 1<<63 + 5}

func withTicket(text string) []byte {
	return []byte(strings.ReplaceAll(text, "TICKET", `"ticket": "`+ticket.String()+`"`))
}

const everyField = ` {"worker": "host7", "services": ["b", "a", "b"], "take": 8, "wait": "2m", "lease": "1 min",
	"holding": [{TICKET, "progress": "3 \"of\" 10\\", "checkpoint": ""}, {TICKET, "progress": null}],
	"outcomes": [{TICKET, "reply": ["t\u00e9]", {"base64": "AAE="}, {"size": 2, "text": "hi"}]}, {TICKET, "reply": []},
		{TICKET, "retry": "why", "after": "0s"}, {TICKET, "fail": ""}, {"snooze": "7d", TICKET}]} `

func TestWorkRequest(t *testing.T) {
	got, err := wire.ParseWork(withTicket(everyField))
	testkit.Must(t, err)
	testkit.Same(t, got, wire.WorkRequest{
		Worker: "host7", Services: []string{"a", "b"}, Take: 8, Wait: time.Minute, Lease: time.Minute,
		Holding: []wire.Holding{{Ticket: ticket, Progress: new(`3 "of" 10\`), Checkpoint: new("")}, {Ticket: ticket}},
		Outcomes: []wire.Outcome{
			{Ticket: ticket, Kind: wire.OutcomeReply, Reply: [][]byte{[]byte("té]"), {0, 1}, []byte("hi")}},
			{Ticket: ticket, Kind: wire.OutcomeReply},
			{Ticket: ticket, Kind: wire.OutcomeRetry, Reason: "why", After: new(time.Duration)},
			{Ticket: ticket, Kind: wire.OutcomeFail},
			{Ticket: ticket, Kind: wire.OutcomeSnooze, Snooze: 168 * time.Hour},
		},
	})
	got, err = wire.ParseWork([]byte(`{"worker":"w"}`))
	testkit.Must(t, err)
	testkit.Same(t, got, wire.WorkRequest{Worker: "w", Lease: wire.DefaultLease})
}

func TestBadWorkIsNamed(t *testing.T) {
	refused := func(body []byte, want string) {
		t.Helper()
		_, err := wire.ParseWork(body)
		testkit.WantError(t, err, want)
		if _, ok := errors.AsType[*wire.Error](err); !ok {
			t.Errorf("%.80s gives a %T", body, err)
		}
	}
	for body, want := range map[string]string{
		``: "empty", `[]`: "object", `null`: "object", `{`: "EOF", `{} {}`: "goes on", "{\"worker\":\"\xff\"}": "UTF-8",
		`{}`: `"worker"`, `{"worker":""}`: `"worker"`, `{"worker":7}`: `"worker"`, `{"worker":"a\nb"}`: `"worker"`,
	} {
		refused([]byte(body), want)
	}
	for fields, want := range map[string]string{
		`"Take":1`: `"Take"`, `"worker":"x"`: "twice", `"take":1`: `"services"`, `"take":-1`: `"take"`, `"take":"1"`: `"take"`,
		`"take":10001`: `"take"`, `"wait":5`: `"wait"`, `"wait":"-1s"`: `"wait"`, `"lease":"0s"`: `"lease"`, `"lease":"13h"`: `"lease"`,
		`"services":"a"`: `"services"`, `"services":["a",""]`: "services[1]", `"services":["titanic.work"]`: "Titanic's own",
		`"holding":[{}]`: `holding[0]: "ticket"`, `"holding":[null]`: "holding[0]", `"holding":[{"ticket":"A"}]`: "not a ticket",
		`"holding":[{TICKET,"checkpoint":"\ud800"}]`: `"checkpoint"`, `"holding":[{TICKET,"progress":1}]`: `"progress"`,
		`"holding":[{TICKET,"checkpoint":"` + strings.Repeat("c", wire.MaxCheckpoint+1) + `"}]`: `too-large: holding[0]: "checkpoint"`,
		`"holding":[` + strings.Repeat("{TICKET},", wire.MaxBatch) + `{TICKET}]`:                `too-large: "holding"`,
		`"outcomes":[{TICKET}]`: "give one of", `"outcomes":[{"fail":"x"}]`: `"ticket"`, `"outcomes":[{TICKET,"fail":true}]`: `"fail"`,
		`"outcomes":[{TICKET,"fail":"x","reply":[]}]`: "both", `"outcomes":[{TICKET,"fail":"x","after":"1s"}]`: `"after"`,
		`"outcomes":[{TICKET,"reply":"x"}]`: `"reply"`, `"outcomes":[{TICKET,"reply":["x",{"size":9,"text":"cut"}]}]`: "frame 1",
		`"outcomes":[{TICKET,"snooze":"soon"}]`: `"snooze"`,
	} {
		refused(withTicket(`{"worker":"w",`+fields+`}`), want)
	}
}

func TestAGarbledTicketIsRefused(t *testing.T) {
	text := ticket.String()
	for i := range text {
		garbled := []byte(text)
		garbled[i] ^= 1
		if got, err := wire.ParseTicket(string(garbled)); err == nil {
			t.Errorf("%s reads as %v", garbled, got)
		}
	}
}

func TestWorkResponse(t *testing.T) {
	testkit.Same(t, string(wire.WorkResponse{}.AppendJSON(nil)), `{"jobs":[],"stop":[]}`)
	sent := wire.WorkResponse{
		Jobs: []wire.WorkJob{{Ticket: ticket, Service: `a"b`, Attempt: 2, Frames: [][]byte{[]byte("hi\t\n"), {}, {0xff}},
			Checkpoint: "row\x00", Meta: wire.NewMeta(map[string]string{"b": "\n", "a": ""})}},
		Stop: []wire.Stop{{Ticket: ticket, Reason: wire.StopTimeLimit}},
	}
	body, err := json.Marshal(sent)
	testkit.Must(t, err)
	testkit.WantText(t, string(body), `"uuid":"01020300`, `{"size":0,"text":""},{"size":1,"base64":"/w=="}`, `"meta":{"a":"","b":"\n"}`)
	got, err := wire.ParseWorkResponse(append([]byte(`{"later":[{"x":"}"}],`), body[1:]...))
	testkit.Must(t, err)
	testkit.Same(t, got, sent)
}

func FuzzWork(f *testing.F) {
	f.Add(withTicket(everyField))
	f.Fuzz(func(t *testing.T, body []byte) {
		_, _ = wire.ParseWorkResponse(body)
		first, err := wire.ParseWork(body)
		if err != nil {
			return
		}
		written := first.AppendJSON(nil)
		if second, err := wire.ParseWork(written); err != nil || !reflect.DeepEqual(first, second) {
			t.Fatalf("%q is written as %q and read as %+v, %v", body, written, second, err)
		}
	})
}

func BenchmarkParseWork(b *testing.B) {
	outcome := wire.Outcome{Ticket: ticket, Kind: wire.OutcomeReply, Reply: [][]byte{[]byte(strings.Repeat("x", 100))}}
	body := wire.WorkRequest{Worker: "w", Outcomes: slices.Repeat([]wire.Outcome{outcome}, 100)}.AppendJSON(nil)
	b.SetBytes(int64(len(body)))
	for b.Loop() {
		_, err := wire.ParseWork(body)
		testkit.Must(b, err)
	}
}

package wire_test

import (
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/wire"
)

const everyOption = `{"key":"order-17","delay":"1m30s","priority":-5,"timeout":"10m0s","time_limit":"1h0m0s","max_attempts":3,"ttl":"1h0m0s","keep":"24h0m0s","envelope":true}`

const flowOptions = `{"after":["AB000000-0000-0000-0000-000000000000","01000000000000000000000000000000"],"when":"ended","inputs":true,
	"group":"g","ordered":true,"meta":{"b":"2","a":""}}`

func TestTheOptionsFrameHoldsTheLongestAfter(t *testing.T) {
	after := func(n int) []byte {
		return []byte(`{"after": [` + strings.Repeat("\n        \""+dashedID+`",`, n-1) + `"` + dashedID + `"]}`)
	}
	var o wire.Options
	testkit.Must(t, o.UnmarshalJSON(after(wire.MaxAfter)))
	testkit.Same(t, o.After.Len(), wire.MaxAfter)
	testkit.WantError(t, o.UnmarshalJSON(after(wire.MaxAfter+1)), `"after"`, "10000")
}

func TestAServicesOrderAppliesOnlyWithinAGroup(t *testing.T) {
	ordered := wire.Options{Ordered: new(true)}
	testkit.Same(t, wire.Options{}.WithDefaults(ordered), wire.Options{})
	testkit.Same(t, wire.Options{Group: "g"}.WithDefaults(ordered), wire.Options{Group: "g", Ordered: new(true)})
	testkit.Same(t, *wire.Options{Group: "g", Ordered: new(false)}.WithDefaults(ordered).Ordered, false)
}

func TestOptionsFrames(t *testing.T) {
	for frame, want := range map[string]wire.Options{
		"": {}, "{}": {}, `{"key":null,"delay":null,"priority":null}`: {},
		everyOption: {Key: "order-17", Delay: 90 * time.Second, Priority: new(-5), Timeout: 10 * time.Minute,
			TimeLimit: time.Hour, MaxAttempts: 3, TTL: time.Hour, Keep: 24 * time.Hour, Envelope: new(true)},
		`{"run_at":"2030-01-02T15:04:05Z"}`:    {RunAt: time.Date(2030, 1, 2, 15, 4, 5, 0, time.UTC)},
		`{"after":[],"inputs":true,"meta":{}}`: {Inputs: true},
		flowOptions: {After: wire.NewIDList(wire.ID{0xab}, wire.ID{1}), When: wire.WhenEnded, Inputs: true, Group: "g", Ordered: new(true),
			Meta: wire.NewMeta(map[string]string{"a": "", "b": "2"})},
		`{"coalesce":"c","gather":true}`:  {Coalesce: "c", Gather: true},
		`{"keep":"7d","ttl":"1h 30m"}`:    {Keep: 168 * time.Hour, TTL: 90 * time.Minute},
		`{"priority":0,"envelope":false}`: {Priority: new(0), Envelope: new(false)},
	} {
		var got wire.Options
		testkit.Must(t, got.UnmarshalJSON([]byte(frame)))
		testkit.Same(t, got, want)
	}
}

func TestBadOptionsAreNamed(t *testing.T) {
	for frame, want := range map[string]string{
		`[]`: "JSON object", `null`: "JSON object", `{`: "JSON object", `{} {}`: "JSON object", "{\"key\":\"\xff\"}": "UTF-8",
		`{"Priority":1}`: `"Priority"`, `{"prio":null}`: `"prio"`,
		`{"key":""}`: `"key"`, `{"key":1}`: `"key"`, `{"key":"` + strings.Repeat("k", 1025) + `"}`: `"key"`,
		`{"delay":90}`: `"delay"`, `{"delay":"90"}`: `"delay"`, `{"delay":"-1s"}`: `"delay"`, `{"delay":"2000000h"}`: `"delay"`,
		`{"run_at":"tomorrow"}`: `"run_at"`, `{"run_at":"9999-01-01T00:00:00Z"}`: `"run_at"`,
		`{"delay":"1s","run_at":"2030-01-02T15:04:05Z"}`: "both",
		`{"priority":1.5}`: `"priority"`, `{"priority":"5"}`: `"priority"`, `{"priority":2147483648}`: `"priority"`,
		`{"timeout":"0s"}`: `"timeout"`, `{"time_limit":"0s"}`: `"time_limit"`, `{"ttl":"0s"}`: `"ttl"`, `{"keep":"-1h"}`: `"keep"`,
		`{"max_attempts":0}`: `"max_attempts"`, `{"max_attempts":2147483648}`: `"max_attempts"`, `{"envelope":"yes"}`: `"envelope"`,
		`{"after":"` + plainID + `"}`: `"after"`, `{"after":["a"]}`: `"after": "a" is not a UUID`, `{"after":[null]}`: `"after"`,
		`{"when":"always"}`: `"when"`, `{"inputs":1}`: `"inputs"`, `{"group":""}`: `"group"`, `{"group":"\u0000"}`: `"group"`,
		`{"ordered":true}`: `needs "group"`, `{"gather":true}`: `needs "coalesce"`, `{"coalesce":7}`: `"coalesce"`,
		`{"meta":[]}`: `"meta"`, `{"meta":{"a":1}}`: `"meta": the value of "a"`, `{"meta":{"a":"1","a":"2"}}`: "twice", `{"meta":{"":"1"}}`: `"meta"`,
		`{"meta":{"\ud800":"1"}}`: `"meta"`, `{"meta":{"a":"` + strings.Repeat("m", wire.MaxMeta) + `"}}`: `"meta" has 4097 bytes`,
		`{` + strings.Repeat(" ", 1<<20) + `}`: "bytes",
	} {
		testkit.WantError(t, new(wire.Options).UnmarshalJSON([]byte(frame)), want)
	}
}

func TestAJobsOptionsBeatTheDefaults(t *testing.T) {
	var defaults, own wire.Options
	testkit.Must(t, defaults.UnmarshalJSON([]byte(everyOption)))
	want := defaults
	want.Key = ""
	testkit.Same(t, own.WithDefaults(defaults), want)
	testkit.Must(t, own.UnmarshalJSON([]byte(`{"delay":"0s","priority":0,"envelope":false}`)))
	if got := own.WithDefaults(defaults); got.Delay != 0 || got.RunAt.After(time.Now()) || *got.Priority != 0 || *got.Envelope || got.TTL != time.Hour {
		t.Errorf("with explicit zeros: %+v", got)
	}
}

func FuzzOptions(f *testing.F) {
	f.Add([]byte(everyOption))
	f.Add([]byte(flowOptions))
	f.Add([]byte(`{"run_at":"2030-01-02T15:04:05.5+02:00","delay":"0s"}`))
	f.Fuzz(func(t *testing.T, frame []byte) {
		var first, second wire.Options
		if first.UnmarshalJSON(frame) != nil {
			return
		}
		written, err := first.MarshalJSON()
		if err == nil {
			err = second.UnmarshalJSON(written)
		}
		sameTime := first.RunAt.Equal(second.RunAt)
		first.RunAt, second.RunAt = time.Time{}, time.Time{}
		if err != nil || !sameTime || !reflect.DeepEqual(first, second) {
			t.Fatalf("%q is written as %q and read as %+v, %v", frame, written, second, err)
		}
	})
}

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

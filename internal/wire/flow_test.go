package wire_test

import (
	"errors"
	"reflect"
	"strings"
	"testing"

	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/wire"
)

const sampleFlow = `{"key": "report-17", "jobs": [
	{"name": "a", "service": "fetch", "frames": ["x"]},
	{"name": "b", "service": "fetch", "frames": [{"base64": "/w=="}], "options": null},
	{"service": "merge", "frames": [""], "options": {"after": ["b", "` + dashedID + `", "a"], "inputs": true}}]}`

func TestFlow(t *testing.T) {
	flow, err := wire.ParseFlow([]byte(sampleFlow))
	testkit.Must(t, err)
	testkit.Same(t, flow, wire.Flow{Key: "report-17", Jobs: []wire.FlowJob{
		{Name: "a", Service: "fetch", Frames: testkit.Frames("x")},
		{Name: "b", Service: "fetch", Frames: [][]byte{{0xff}}},
		{Service: "merge", Frames: [][]byte{{}}, After: []string{"b", dashedID, "a"}, Options: wire.Options{Inputs: true}},
	}})
	parents, err := wire.ResolveFlow(flow)
	testkit.Must(t, err)
	id, _ := wire.ParseID(plainID)
	testkit.Same(t, parents, [][]wire.Parent{nil, nil, {{Index: 1}, {Index: -1, ID: id}, {Index: 0}}})
}

func TestBadFlowsAreNamed(t *testing.T) {
	const a = `{"name":"a","service":"s","frames":["x"]}`
	after := func(names string) string { return `{"service":"s","frames":["x"],"options":{"after":[` + names + `]}}` }
	wide := after(strings.Repeat(`"a",`, wire.MaxAfter-1) + `"a"`)
	for jobs, want := range map[string]string{
		``: `no "jobs"`, `7`: "jobs[0]: must be an object", `{}`: `jobs[0]: "service"`, `{"service":"s"}`: "no body",
		a + `,` + a: `jobs[1] ("a"): an earlier job`, after(`"a"`) + `,` + a: `jobs[0]: option "after": "a"`, after(`1`): `"after"`,
		`{"name":"a","service":"s","frames":["x"],"options":{"after":["a"]}}`: "earlier job",
		`{"name":"` + plainID + `","service":"s","frames":["x"]}`:             "not a UUID",
		`{"service":"mmi.x","frames":["x"]}`:                                  "mmi.",
		`{"service":"s","frames":["x"],"after":["a"]}`:                        `unknown field "after"`,
		`{"service":"s","frames":["x"],"options":{"key":"k"}}`:                `give the flow a "key"`,
		a + `,{"service":"s","frames":["x"],"options":{"ttl":5}}`:             `jobs[1]: option "ttl"`,
		strings.Repeat(after("")+",", wire.MaxBatch) + a:                      "too-large",
		a + strings.Repeat(","+wide, wire.MaxDependencies/wire.MaxAfter+1):    "too-large",
	} {
		flow, err := wire.ParseFlow([]byte(`{"jobs":[` + jobs + `]}`))
		if err == nil {
			_, err = wire.ResolveFlow(flow)
		}
		testkit.WantError(t, err, want)
		if _, ok := errors.AsType[*wire.Error](err); !ok {
			t.Errorf("%.80s gives a %T", jobs, err)
		}
	}
}

func FuzzFlow(f *testing.F) {
	f.Add([]byte(sampleFlow))
	f.Fuzz(func(t *testing.T, body []byte) {
		first, err := wire.ParseFlow(body)
		if err != nil {
			return
		}
		want, err := wire.ResolveFlow(first)
		if err != nil {
			return
		}
		written, err := first.MarshalJSON()
		testkit.Must(t, err)
		second, err := wire.ParseFlow(written)
		testkit.Must(t, err)
		if got, err := wire.ResolveFlow(second); err != nil || !reflect.DeepEqual(got, want) || second.Key != first.Key {
			t.Fatalf("%q is written as %q and read as %+v, %v", body, written, second, err)
		}
	})
}

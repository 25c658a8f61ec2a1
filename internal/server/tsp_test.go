package server_test

import (
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/internal/wire"
)

func TestRoundTrip(t *testing.T) {
	test := func(r *rig) {
		id := r.request("s", "hello")
		if !regexp.MustCompile(`^[0-9a-f]{32}$`).MatchString(id) {
			r.Errorf("%q is not 32 lower-case hex digits", id)
		}
		r.want(r.call(wire.ServiceReply, id), "300")
		r.workers("s", 1, echo)
		r.want(r.outcome(id), "200", "hello")
		r.want(r.call(wire.ServiceReply, id), "200", "hello")
		r.want(r.call(wire.ServiceClose, id), "200")
		r.want(r.call(wire.ServiceClose, id), "200")
		r.want(r.call(wire.ServiceReply, id), "400")
		r.wantRuns(1)
	}
	onPaths(t, mainPaths, test)
	onPaths(t, oddPaths, test)
}

func TestFramesAreOpaque(t *testing.T) {
	onPaths(t, mainPaths, func(r *rig) {
		r.workers("s", 1, echo)
		for _, body := range [][]string{
			{""}, {"a\nb", "", "\x00\xff\r\n", ""}, {strings.Repeat("\x01\x02\x03", 1<<19)}, numbers(300),
			{"\x00TITANIC-FAIL"}, {"\x00TITANIC-RETRY", "three", "frames"},
		} {
			r.want(r.outcome(r.request("s", body...)), append([]string{"200"}, body...)...)
		}
	})
}

func TestUUIDSpellings(t *testing.T) {
	onPaths(t, mainPaths, func(r *rig) {
		id := r.request("absent", "x")
		dashed := strings.Join([]string{id[:8], id[8:12], id[12:16], id[16:20], id[20:]}, "-")
		for _, spelling := range []string{strings.ToUpper(id), dashed, strings.ToUpper(dashed)} {
			r.want(r.call(wire.ServiceReply, spelling), "300")
		}
		for _, junk := range []string{"", "nope", strings.Repeat("g", 32), id[:31], id + "0", strings.Repeat("0", 32)} {
			r.want(r.call(wire.ServiceReply, junk), "400")
			r.want(r.call(wire.ServiceStatus, junk), "400")
			r.want(r.call(wire.ServiceWait, junk, "1000"), "400")
			r.want(r.call(wire.ServiceClose, junk), "200")
		}
	})
}

func TestBadRequestsAreRefusedAndStoreNothing(t *testing.T) {
	onPaths(t, mainPaths, func(r *rig) {
		for _, frames := range [][]string{
			{"s"}, {"", "x"}, {"a\x00b", "x"}, {"a\u0085b", "x"}, {strings.Repeat("s", 256), "x"}, {"mmi.service", "x"}, {"titanic.request", "s", "x"},
		} {
			r.wantRefusal(r.call(wire.ServiceRequest, frames...), "400", wire.CodeInvalid)
			r.wantRefusal(r.call(wire.ServiceSubmit, append([]string{""}, frames...)...), "400", wire.CodeInvalid)
			r.wantRefusal(r.call(wire.ServiceBatch, append([]string{""}, frames...)...), "400", wire.CodeInvalid)
		}
		for options, named := range map[string]string{
			`{"colour":1}`: "colour", `{"delay":5}`: "delay", `{"priority":"high"}`: "priority", `{"max_attempts":0}`: "max_attempts",
			`{"ttl":"-1s"}`: "ttl", `{"run_at":"tomorrow"}`: "run_at", `{"key":"\udc80"}`: "key", `[]`: "JSON object",
		} {
			if text := r.wantRefusal(r.call(wire.ServiceSubmit, options, "s", "x"), "400", wire.CodeInvalid); !strings.Contains(text, named) {
				r.Errorf("%s was refused with %q", options, text)
			}
		}
		id := r.request("s", "the only one") // the quota would refuse a second
		for _, limit := range [][]string{nil, {""}, {"-1"}, {"1s"}} {
			r.wantRefusal(r.call(wire.ServiceWait, append([]string{id}, limit...)...), "400", wire.CodeInvalid)
		}
	}, func(s *config.Settings) { s.MaxJobs = 1 })
}

func TestSizeLimits(t *testing.T) {
	onPaths(t, mainPaths, func(r *rig) {
		half := strings.Repeat("x", 500)
		r.request("absent", half, half)
		r.request("absent", make([]string, wire.MaxFrames)...)
		for _, body := range [][]string{{half, half, "x"}, {strings.Repeat("x", 1<<20)}, make([]string, wire.MaxFrames+1)} {
			r.wantRefusal(r.call(wire.ServiceRequest, append([]string{"absent"}, body...)...), "400", wire.CodeTooLarge)
		}
		r.wantRefusal(r.call(wire.ServiceBatch, slices.Concat([]string{"", "absent"}, make([]string, wire.MaxBatch+1))...), "400", wire.CodeTooLarge)

		r.workers("s", 1, func(body []string) []string { return []string{body[0], body[0]} })
		r.want(r.outcome(r.request("s", half)), "200", half, half)
		if reason := r.wantRefusal(r.outcome(r.request("s", half+"x")), "400", wire.CodeFailed); !strings.Contains(reason, "--max-reply-size") {
			r.Errorf("an oversize reply failed its job with %q", reason)
		}
		r.wantRuns(2)
	}, func(s *config.Settings) { s.MaxSize, s.MaxReplySize = 1000, 1000 })
}

func TestQuotaRefusesWholeBatchesAndLiftsByItself(t *testing.T) {
	onPaths(t, mainPaths, func(r *rig) {
		ids := r.batch("s", 2)
		r.wantRefusal(r.call(wire.ServiceBatch, "", "s", "a", "b"), "500", wire.CodeFull)
		r.request("s", "third")
		r.wantRefusal(r.call(wire.ServiceRequest, "s", "x"), "500", wire.CodeFull)
		r.request("other", "x")
		r.workers("s", 1, echo)
		r.collect(ids)
		r.want(r.call(wire.ServiceClose, ids[0]), "200")
		r.request("s", "fits again")
	}, service("s", config.Service{MaxJobs: 3}))
}

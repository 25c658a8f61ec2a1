package server_test

import (
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/testing/tsptest"
	"github.com/titanic/titanic/internal/wire"
)

func TestRoundTrip(t *testing.T) {
	onBrokers(t, allBrokers, func(r *rig) {
		id := r.Request("s", "hello")
		if !regexp.MustCompile(`^[0-9a-f]{32}$`).MatchString(id) {
			r.Errorf("%q is not 32 lower-case hex digits", id)
		}
		r.Want(r.Call(wire.ServiceReply, id), "300")
		r.workers("s", 1, echo)
		r.Want(r.Outcome(id), "200", "hello")
		r.Want(r.Call(wire.ServiceReply, id), "200", "hello")
		r.Want(r.Call(wire.ServiceClose, id), "200")
		r.Want(r.Call(wire.ServiceClose, id), "200")
		r.Want(r.Call(wire.ServiceReply, id), "400")
		r.wantRuns(1)
	})
}

func TestFramesAreOpaque(t *testing.T) {
	onBrokers(t, mainBrokers, func(r *rig) {
		r.workers("s", 1, echo)
		for _, body := range [][]string{
			{""}, {"a\nb", "", "\x00\xff\r\n", ""}, {strings.Repeat("\x01\x02\x03", 1<<19)}, tsptest.Numbers(300),
			{"\x00TITANIC-FAIL"}, {"\x00TITANIC-RETRY", "three", "frames"},
		} {
			r.Want(r.Outcome(r.Request("s", body...)), append([]string{"200"}, body...)...)
		}
	})
}

func TestSizeLimits(t *testing.T) {
	onBrokers(t, mainBrokers, func(r *rig) {
		half := strings.Repeat("x", 500)
		r.Request("absent", half, half)
		r.Request("absent", make([]string, wire.MaxFrames)...)
		for _, body := range [][]string{{half, half, "x"}, {strings.Repeat("x", 1<<20)}, make([]string, wire.MaxFrames+1)} {
			r.WantRefusal(r.Call(wire.ServiceRequest, append([]string{"absent"}, body...)...), "400", wire.CodeTooLarge)
		}
		r.WantRefusal(r.Call(wire.ServiceBatch, slices.Concat([]string{"", "absent"}, make([]string, wire.MaxBatch+1))...), "400", wire.CodeTooLarge)

		r.workers("s", 1, func(body []string) []string { return []string{body[0], body[0]} })
		r.Want(r.Outcome(r.Request("s", half)), "200", half, half)
		testkit.WantText(r, r.WantRefusal(r.Outcome(r.Request("s", half+"x")), "400", wire.CodeFailed), "--max-reply-size")
		r.wantRuns(2)
	}, func(s *config.Settings) { s.MaxSize, s.MaxReplySize = 1000, 1000 })
}

func TestQuotaRefusesWholeBatchesAndLiftsByItself(t *testing.T) {
	onBrokers(t, mainBrokers, func(r *rig) {
		ids := r.Batch("s", 2)
		r.WantRefusal(r.Call(wire.ServiceBatch, "", "s", "a", "b"), "500", wire.CodeFull)
		r.Request("s", "third")
		r.WantRefusal(r.Call(wire.ServiceRequest, "s", "x"), "500", wire.CodeFull)
		r.Request("other", "x")
		r.workers("s", 1, echo)
		r.Collect(ids)
		r.Want(r.Call(wire.ServiceClose, ids[0]), "200")
		r.Request("s", "fits again")
	}, service("s", config.Service{MaxJobs: 3}))
}

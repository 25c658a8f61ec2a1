package storetest

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/store"
)

// searchPage is for all states and a hundred jobs, unless the query says otherwise.
func (s *subject) searchPage(q storage.Query) (ids []uuid.UUID, next string) {
	s.report.Helper()
	if q.States == nil {
		q.States = store.States()
	}
	if q.Limit == 0 {
		q.Limit = 100
	}
	page, err := s.full.Search(s.ctx, q)
	s.must(err)
	equal(s, "the page is within its limit", len(page.Jobs) <= q.Limit, true)
	for _, job := range page.Jobs {
		ids = append(ids, job.ID)
	}
	return ids, page.Next
}

// search follows the cursors to the end.
func (s *subject) search(q storage.Query) (ids []uuid.UUID) {
	s.report.Helper()
	for range 10000 {
		page, next := s.searchPage(q)
		if ids, q.Cursor = append(ids, page...), next; next == "" {
			return ids
		}
	}
	s.report.Fatalf("the search does not end")
	return nil
}

func only(state store.State) []store.State { return []store.State{state} }

func pair(name, value string) wire.Meta { return wire.NewMeta(map[string]string{name: value}) }

func searchesGiveFailuresAndDueTimesInOrder(s *subject) {
	var failed, scheduled []uuid.UUID
	for i := range 6 {
		failed = append(failed, s.add(store.Submission{Service: []string{echo, other, "third"}[i%3], Group: "g"}))
	}
	failed[0], failed[4] = failed[4], failed[0]
	for _, id := range slices.Backward(failed) {
		s.settle(failure(id, "broken"))
	}
	scheduled = make([]uuid.UUID, 6)
	for _, i := range []int{3, 0, 5, 2, 4, 1} {
		scheduled[i] = s.add(store.Submission{Service: []string{echo, other}[i%2], Group: "g", Delay: never + time.Duration(i)*time.Hour})
	}
	scheduled = append(scheduled, s.add(store.Submission{Group: "g", After: after(scheduled[5]), TTL: time.Hour}))
	s.add(store.Submission{TTL: time.Hour}) // It has a timer too.

	for _, q := range []storage.Query{{}, {Limit: 2}, {Limit: 2, MaxRead: 1}, {Limit: 2, Group: "g"}} {
		q.States = []store.State{store.Failed, store.Scheduled}
		s.sameIDs("all services", s.search(q), slices.Concat(failed, scheduled)...)
		blocked := q
		blocked.Blocked = true
		s.sameIDs("the blocked", s.search(blocked), scheduled[6])
		q.Service = other
		s.sameIDs("one service", s.search(q), failed[0], failed[1], scheduled[1], scheduled[3], scheduled[5])
	}
}

func searchesAgreeHoweverTheyRead(s *subject) {
	random := rand.New(rand.NewPCG(1, 2))
	pick := func(texts ...string) string { return texts[random.IntN(len(texts))] }
	long := strings.Repeat("long", 40)
	var submissions []store.Submission
	for range 70 {
		job := jobs(pick(echo, other, "a\xff"), "body")
		pairs := map[string]string{"user": pick("ann", "bob", long+"1", long+"2"), "tier": pick("", "gold")}
		for i := range random.IntN(5) / 4 * 20 { // More than bbolt gives a label each.
			pairs[fmt.Sprint(i)] = "x"
		}
		job.Group, job.Meta, job.Priority = pick("", "g", "h"), wire.NewMeta(pairs), random.IntN(3)-1
		job.Ordered, job.Delay = job.Group == "h", time.Duration(random.IntN(5)/4)*never
		submissions = append(submissions, job)
	}
	var ids []uuid.UUID
	for _, receipt := range s.Submit(s.ctx, submissions) {
		s.must(receipt.Err)
		ids = append(ids, receipt.IDs...)
	}
	var outcomes []store.Outcome
	for i, claim := range slices.Concat(s.claims(echo, 12), s.claims(other, 12), s.claims("a\xff", 6)) {
		o := ending(claim.Job, []store.Verdict{store.Succeed, store.Fail, store.Fail, store.Retry, store.Retry, store.Snooze}[i%6])
		o.Reason, o.Delay = pick("Order 17 is gone", "order 2048 is gone", "Order 9 is gone", "timeout"), time.Duration(i%2)*never
		if i%7 != 0 {
			outcomes = append(outcomes, o)
		}
	}
	s.settle(outcomes...)
	all := map[uuid.UUID]store.Job{}
	for _, id := range ids {
		all[id] = s.job(id)
	}
	order := s.search(storage.Query{})
	s.sameSet("all jobs", order, ids...)
	page, err := s.full.Search(s.ctx, storage.Query{States: store.States(), Limit: len(ids)})
	s.must(err)
	for _, job := range page.Jobs {
		s.sameJob("a job that was found", job, all[job.ID])
	}

	has := func(job store.Job, name, want string) bool { return job.Meta.Map()[name] == want }
	waits := func(job store.Job) bool { return job.State == store.Scheduled || job.State == store.Pending }
	for name, c := range map[string]struct {
		storage.Query
		wanted func(store.Job) bool
	}{
		"service": {storage.Query{Service: other}, func(j store.Job) bool { return j.Service == other }},
		"running": {storage.Query{States: only(store.Running)}, func(j store.Job) bool { return j.State == store.Running }},
		"group":   {storage.Query{Group: "h"}, func(j store.Job) bool { return j.Group == "h" }},
		"meta":    {storage.Query{Meta: pair("user", long+"1")}, func(j store.Job) bool { return has(j, "user", long+"1") }},
		"several": {storage.Query{Group: "g", Meta: wire.NewMeta(map[string]string{"user": "ann", "tier": ""})},
			func(j store.Job) bool { return j.Group == "g" && has(j, "user", "ann") && has(j, "tier", "") }},
		"error": {storage.Query{Error: "ORDER"}, func(j store.Job) bool { return strings.HasSuffix(j.LastError, "gone") }},
		"reason": {storage.Query{Reason: storage.ReasonID("Order # is gone")},
			func(j store.Job) bool { return strings.HasPrefix(j.LastError, "Order") }},
		"retrying":     {storage.Query{Retrying: new(true)}, func(j store.Job) bool { return waits(j) && j.LastError != "" }},
		"not retrying": {storage.Query{Retrying: new(false)}, func(j store.Job) bool { return !waits(j) || j.LastError == "" }},
	} {
		want := slices.DeleteFunc(slices.Clone(order), func(id uuid.UUID) bool { return !c.wanted(all[id]) })
		equal(s, "some jobs match by "+name, len(want) > 0, true)
		for _, bounds := range [][2]int{{100, 0}, {3, 0}, {100, 3}} {
			c.Limit, c.MaxRead = bounds[0], bounds[1]
			s.sameIDs(fmt.Sprint("by ", name, bounds), s.search(c.Query), want...)
		}
	}
}

func lookUpsAnswerAtOnceAndScansAreBounded(s *subject) {
	s.submit(many(echo, 1000))
	id := s.add(store.Submission{Key: "k", Group: "g", Meta: pair("user", "ann")})
	for _, q := range []storage.Query{{Key: "k"}, {Group: "g"}, {Meta: pair("user", "ann")}} {
		for _, q.Service = range []string{"", echo} {
			q.MaxRead = 100
			ids, next := s.searchPage(q)
			s.sameIDs("the first page", ids, id)
			equal(s, "its cursor", next, "")
		}
	}
	q := storage.Query{Error: "none has this", MaxRead: 100}
	ids, next := s.searchPage(q)
	equal(s, "a scan stops early", len(ids) == 0 && next != "", true)
	for _, foreign := range []storage.Query{{Cursor: next}, {Error: q.Error, Service: echo, Cursor: next}, {Cursor: "s.AA"}, {Cursor: "junk"}} {
		foreign.States = store.States()
		s.refused("a foreign cursor", errorOf(s.full.Search(s.ctx, foreign)), store.ErrBadCursor)
	}
}

func keysFindBatchesFlowsAndMergedJobs(s *subject) {
	batch := s.submit(keyed("k", jobs(echo, "a", "b", "c")))
	single := s.submit(keyed("k", jobs(other, "a")))
	flow := s.flow(storage.Flow{Key: "k", Jobs: []store.Submission{jobs(echo, "a"), jobs("third", "b")}})
	s.submit(keyed("k2", jobs(echo, "a")))
	s.forget(batch[0])
	s.sameSet("in all services", s.search(storage.Query{Key: "k", Limit: 2}), slices.Concat(batch[1:], single, flow)...)
	s.sameIDs("in one", s.search(storage.Query{Key: "k", Service: echo}), batch[1], batch[2], flow[0])
	s.sameIDs("in another state", s.search(storage.Query{Key: "k", States: only(store.Done)}))

	merged := s.submit(trigger("first", true, "a"))
	s.sameIDs("the second submit", s.submit(trigger("second", true, "b")), merged...)
	s.sameIDs("by its own key", s.search(storage.Query{Key: "first"}), merged...)
	s.sameIDs("by a merged key", s.search(storage.Query{Key: "second"}), merged...)
	long := strings.Repeat("k", 4000)
	id := s.add(store.Submission{Key: long})
	s.sameIDs("by a long key", s.search(storage.Query{Key: long}), id)
}

func searchesSurviveChange(s *subject) {
	for _, q := range []storage.Query{{Group: "g"}, {Error: "broken"}} {
		batch := many(echo, 12)
		batch.Group = "g"
		ids := s.submit(batch)
		s.cancel(ids[0]) // It matches only by its group, and is closed before it is reached.
		for _, id := range ids[1:] {
			s.settle(failure(id, "broken"))
		}
		var met []uuid.UUID
		for q.Limit = 3; len(met) == 0 || q.Cursor != ""; {
			page, next := s.searchPage(q)
			met, q.Cursor = append(met, page...), next
			s.forget(append(page, ids[0])...)
		}
		s.sameSet("the search", met, ids[1:]...)
	}
}

func bodyStartsAreBounded(s *subject) {
	big := strings.Repeat("x", 5000)
	cut := big[:storage.BodyStartBytes-1]
	ids := s.submit(store.Submission{Service: other, Bodies: [][][]byte{
		testkit.Frames("a", "", "\xff"), testkit.Frames("a", big, "b"), testkit.Frames(slices.Repeat([]string{"ab"}, 3000)...),
	}})
	s.submit(trigger("", true, "a"))
	ids = append(ids, s.submit(trigger("", true, "b"))[0], uuid.Max)
	starts, err := s.full.BodyStarts(s.ctx, ids)
	s.must(err)
	for i, want := range []string{"1:a 0: 1:\xff ", "1:a 5000:" + cut + " ", strings.Repeat("2:ab ", storage.BodyStartFrames), "1:a 1:b ", ""} {
		var got string
		for _, frame := range starts[i] {
			got += fmt.Sprintf("%d:%s ", frame.Size, frame.Start)
		}
		equal(s, "the start of a body", got, want)
	}
}

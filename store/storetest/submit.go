package storetest

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"strings"
	"sync"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/store"
)

var noon = time.Date(2020, 2, 29, 12, 0, 0, 123456000, time.UTC)

func submitKeepsEveryField(s *subject) {
	equal(s, "receipts for nothing", len(s.Submit(s.ctx, nil)), 0)
	before := s.now()
	id := s.submit(store.Submission{
		Service: echo, Bodies: [][][]byte{testkit.Frames("ab", "cde")}, Key: "k", Priority: math.MinInt32,
		TTL: never, Timeout: time.Minute + 1, MaxAttempts: 3, Keep: time.Hour, Envelope: true,
	})[0]
	job := s.job(id)
	equal(s, "UUID version", id.Version(), 7)
	s.between("CreatedAt", job.CreatedAt, before, s.now())
	s.sameJob("the job", job, store.Job{
		ID: id, Service: echo, State: store.Pending, Key: "k", Priority: math.MinInt32, Timeout: time.Minute + 1,
		MaxAttempts: 3, Keep: time.Hour, Envelope: true, Size: 5,
		CreatedAt: job.CreatedAt, RunAt: job.CreatedAt, ExpiresAt: job.CreatedAt.Add(never),
	})
	withReply, reply, err := s.Reply(s.ctx, id)
	s.must(err)
	s.sameJob("the job from Reply", withReply, job)
	s.sameFrames("a pending job's reply", reply, nil)
	s.isGone(uuid.New())

	plain := s.job(s.add(store.Submission{}))
	s.sameJob("a job with no options", plain, store.Job{
		ID: plain.ID, Service: echo, State: store.Pending, Size: 4, CreatedAt: plain.CreatedAt, RunAt: plain.CreatedAt,
	})
}

func framesAreOpaque(s *subject) {
	everyByte := make([]byte, 256)
	for i := range everyByte {
		everyByte[i] = byte(i)
	}
	bodies := [][][]byte{
		{{}}, {nil, {}, nil}, {everyByte, {}, {0}}, make([][]byte, 65536), {bytes.Repeat(everyByte, 4097)},
	}
	ids := s.submit(store.Submission{Service: echo, Bodies: bodies})
	claims := s.claims(echo, 10)
	s.sameIDs("claims", claimed(claims), ids...)
	for i, body := range bodies {
		s.sameFrames("claimed body", claims[i].Body, body)
		s.settle(store.Outcome{ID: ids[i], Reply: body})
		s.hasRequest(ids[i], body)
		s.hasReply(ids[i], body)
	}
	silent := s.add(store.Submission{})
	s.settle(success(silent))
	s.hasReply(silent, nil)
}

func textIsArbitraryBytes(s *subject) {
	texts := []string{"a", "A", "a\x00", "a\x00b", "\x00", "\xff\xfe", `'"; --\x%`, "é", strings.Repeat("\xff", 255)}
	for _, text := range texts {
		key, reason := strings.Repeat(text, 4), strings.Repeat(text, 8)
		id := s.submit(keyed(key, jobs(text, "body")))[0]
		s.sameIDs("the same key", s.submit(keyed(key, jobs(text, "body"))), id)
		s.pause(text, true)
		equal(s, "paused", s.service(text).Paused, true)
		s.pause(text, false)
		s.sameIDs("claims", s.claim(text, 10), id)
		s.settle(failure(id, reason))
		job := s.job(id)
		equal(s, "texts", [3]string{job.Service, job.Key, job.LastError}, [3]string{text, key, reason})
		s.submit(store.Submission{Service: text, Tick: store.Tick{Name: text, At: noon}})
	}
	equal(s, "services", len(s.services()), len(texts))
	for _, text := range texts {
		equal(s, "jobs listed", len(s.list(store.Filter{Service: text, Limit: 1}, nil)), 1)
		equal(s, "last tick", s.lastTick(text), noon)
	}
	equal(s, "jobs listed", len(s.list(store.Filter{Limit: 2}, nil)), len(texts))
	first, second := s.add(store.Submission{Service: "x", Key: "\x00y"}), s.add(store.Submission{Service: "x\x00", Key: "y"})
	equal(s, "keys of two services meet", first == second, false)
}

func framesBelongToTheCaller(s *subject) {
	submission := jobs(echo, "body")
	id := s.submit(submission)[0]
	clear(submission.Bodies[0][0])
	request, err := s.Request(s.ctx, id)
	s.must(err)
	clear(request[0])
	claims := s.claims(echo, 1)
	s.sameFrames("claimed body", claims[0].Body, testkit.Frames("body"))
	clear(claims[0].Body[0])
	s.settle(success(id, "a", "b"))
	_, reply, err := s.Reply(s.ctx, id)
	s.must(err)
	reply[0] = append(reply[0], "xxxx"...)
	s.hasRequest(id, testkit.Frames("body"))
	s.hasReply(id, testkit.Frames("a", "b"))
	s.forget(id)
	s.shut()
	s.sameFrames("frames after Close", reply, testkit.Frames("axxxx", "b"))
}

func keysRepeat(s *subject) {
	submission := keyed("k", jobs(echo, "ab"))
	receipts := s.Submit(s.ctx, []store.Submission{
		submission, keyed("k", jobs(echo, "different")), submission, keyed("k", jobs(other, "ab")), jobs(echo, "ab"),
	})
	equal(s, "receipts", len(receipts), 5)
	s.must(errors.Join(receipts[0].Err, receipts[2].Err, receipts[3].Err, receipts[4].Err))
	id := receipts[0].IDs[0]
	s.refused("another body in the same call", receipts[1].Err, store.ErrKeyConflict)
	s.sameIDs("a repeat in the same call", receipts[2].IDs, id)
	for i, receipt := range receipts {
		equal(s, fmt.Sprint("receipt ", i, " is a repeat"), receipt.Repeated, i == 2)
	}
	equal(s, "a later call is a repeat", s.try(submission).Repeated, true)
	equal(s, "jobs of echo", s.service(echo).Counts.Total(), 2)
	equal(s, "jobs of the other service", s.service(other).Counts.Total(), 1)

	for _, bodies := range [][][][]byte{
		{testkit.Frames("a", "b")}, {testkit.Frames("ab", "")}, {testkit.Frames("a"), testkit.Frames("b")},
	} {
		s.refused("other framing", s.try(store.Submission{Service: echo, Key: "k", Bodies: bodies}).Err, store.ErrKeyConflict)
	}
	submission.Priority = 9
	s.sameIDs("a repeat with other options", s.submit(submission), id)
	equal(s, "priority", s.job(id).Priority, 0)
	s.settle(success(id, "reply"))
	s.sameIDs("a repeat when done", s.submit(submission), id)
	s.forget(id)
	equal(s, "a closed job's ID comes back", s.submit(keyed("k", jobs(echo, "different")))[0] == id, false)
}

// longKey is the longest that a store takes. It is random, or a database might compress it.
var longKey = func() string {
	key := make([]byte, 8<<10)
	_, _ = rand.NewChaCha8([32]byte{}).Read(key) // It never fails.
	return string(key)
}()

func keysMayBeLong(s *subject) {
	id := s.add(store.Submission{Key: longKey})
	equal(s, "the key is kept", s.job(id).Key == longKey, true)
	equal(s, "a repeat", s.add(store.Submission{Key: longKey}), id)
	equal(s, "a key with another end is the same", s.add(store.Submission{Key: longKey[:len(longKey)-1]}) == id, false)
	equal(s, "a longer key is refused", s.try(keyed(longKey+"k", jobs(echo, "body"))).Err != nil, true)
	s.forget(id)
	equal(s, "a closed job's ID comes back", s.add(store.Submission{Key: longKey}) == id, false)
}

func keysCoverBatches(s *subject) {
	batch := keyed("k", jobs(echo, "a", "b", "c"))
	ids := s.submit(batch)
	s.refused("a part", s.try(keyed("k", jobs(echo, "a", "b"))).Err, store.ErrKeyConflict)
	s.refused("another order", s.try(keyed("k", jobs(echo, "b", "a", "c"))).Err, store.ErrKeyConflict)
	s.forget(ids[0], ids[2], ids[0])
	s.forget(ids[0])
	s.sameIDs("a repeat while one job exists", s.submit(batch), ids...)
	s.isGone(ids[0])
	s.forget(ids[1])
	equal(s, "a closed batch's IDs come back", s.submit(batch)[1] == ids[1], false)
	equal(s, "jobs", s.service(echo).Counts.Total(), 3)
}

// together runs work several times at once, and returns the error of each.
func together(times int, work func(i int) error) []error {
	var group sync.WaitGroup
	errs := make([]error, times)
	for i := range times {
		group.Go(func() { errs[i] = work(i) })
	}
	group.Wait()
	return errs
}

func keysRace(s *subject) {
	const callers, keys = 6, 20
	var receipts [callers][]store.Receipt
	together(callers, func(caller int) error {
		submissions := make([]store.Submission, keys)
		for i := range submissions {
			submissions[i] = keyed(fmt.Sprint((i+caller*3)%keys), jobs(echo, "body"))
		}
		receipts[caller] = s.Submit(s.ctx, submissions)
		return nil
	})
	for caller := range callers {
		for i, receipt := range receipts[caller] {
			s.must(receipt.Err)
			s.sameIDs("one key's ID", receipt.IDs, receipts[0][(i+caller*3)%keys].IDs...)
		}
	}
	equal(s, "jobs", s.service(echo).Counts.Total(), keys)
}

func ticked(at time.Time, texts ...string) store.Submission {
	submission := jobs(echo, texts...)
	submission.Tick = store.Tick{Name: "nightly", At: at}
	return submission
}

func ticksAdvance(s *subject) {
	s.reopen(store.Options{Quota: store.Quota{Jobs: 2}})
	equal(s, "no tick yet", s.lastTick("nightly").IsZero(), true)
	s.submit(ticked(noon))
	equal(s, "last tick", s.lastTick("nightly"), noon)
	equal(s, "services after a bare tick", len(s.services()), 0)
	s.refused("the same tick", s.try(ticked(noon, "body")).Err, store.ErrTickTaken)
	s.refused("an earlier tick", s.try(ticked(noon.Add(-time.Hour), "body")).Err, store.ErrTickTaken)

	next := noon.Add(time.Minute)
	receipts := s.Submit(s.ctx, []store.Submission{ticked(next, "body"), ticked(next, "body")})
	s.must(receipts[0].Err)
	s.refused("the same tick in one call", receipts[1].Err, store.ErrTickTaken)
	s.refused("a tick over quota", s.try(ticked(next.Add(time.Minute), "a", "b")).Err, store.ErrFull)
	s.forget(receipts[0].IDs...)
	equal(s, "last tick", s.lastTick("nightly"), next)
	equal(s, "another name's tick", s.lastTick("weekly").IsZero(), true)
}

// storedOf makes the same submission many times at once. It returns how many
// were stored; the others must get the refusal.
func (s *subject) storedOf(times int, submission store.Submission, refusal error) (stored int) {
	for _, err := range together(times, func(int) error { return s.Submit(s.ctx, []store.Submission{submission})[0].Err }) {
		if err == nil {
			stored++
		} else {
			s.refused("a loser", err, refusal)
		}
	}
	return stored
}

func ticksRace(s *subject) {
	for i := range 3 {
		equal(s, "winners", s.storedOf(6, ticked(noon.Add(time.Duration(i)*time.Hour), "body"), store.ErrTickTaken), 1)
	}
	equal(s, "jobs", s.service(echo).Counts.Total(), 3)
}

func quotaOnJobs(s *subject) {
	s.reopen(store.Options{Quota: store.Quota{Jobs: 3}})
	first := keyed("first", jobs(echo, "a", "b"))
	receipts := s.Submit(s.ctx, []store.Submission{first, keyed("k", jobs(other, "c", "d")), keyed("k", jobs(other, "e"))})
	s.must(errors.Join(receipts[0].Err, receipts[2].Err))
	s.refused("a batch that does not fit", receipts[1].Err, store.ErrFull)
	equal(s, "jobs stored of it", s.service(other).Counts.Total(), 1)
	s.sameIDs("a repeat when full", s.submit(first), receipts[0].IDs...)
	s.must(s.Writable(s.ctx))

	s.settle(success(receipts[0].IDs[0], "reply"))
	s.refused("with a job done", s.try(jobs(echo, "f")).Err, store.ErrFull)
	s.forget(receipts[0].IDs[0])
	s.submit(jobs(echo, "f"))
	s.reopen(store.Options{Quota: store.Quota{Jobs: 3}})
	s.refused("after reopening", s.try(jobs(echo, "g")).Err, store.ErrFull)
}

func quotaOnBytes(s *subject) {
	s.reopen(store.Options{Quota: store.Quota{Bytes: 10}})
	id := s.submit(jobs(echo, "123456"))[0]
	s.refused("one byte over", s.try(jobs(other, "12345")).Err, store.ErrFull)
	s.forget(s.submit(jobs(other, "1234"))...)
	s.settle(success(id, "a reply that is well over the quota"))
	s.hasState(id, store.Done)
	s.refused("with the reply counted", s.try(jobs(echo, "1")).Err, store.ErrFull)
	s.forget(id)
	s.submit(jobs(echo, "1234567890"))
}

func quotaPerService(s *subject) {
	s.reopen(store.Options{ServiceQuotas: map[string]store.Quota{echo: {Jobs: 1}, other: {Bytes: 3}}})
	s.submit(jobs("free", "aaaa", "bbbb"))
	s.submit(jobs(echo, "aaaa"))
	s.submit(jobs(other, "a", "bc"))
	s.overQuotaOf(echo, s.try(jobs(echo, "")).Err)
	s.overQuotaOf(other, s.try(jobs(other, "d")).Err)
	s.submit(jobs("free", "cccc"))
}

func quotaUnderContention(s *subject) {
	s.reopen(store.Options{Quota: store.Quota{Jobs: 11}})
	equal(s, "batches stored", s.storedOf(16, jobs(echo, "a", "b"), store.ErrFull), 5)
	equal(s, "jobs", s.service(echo).Counts.Total(), 10)
}

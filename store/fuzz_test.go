package store

import (
	"bytes"
	"reflect"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/internal/wire"
)

// roundTrip checks that whatever decodes is stored again with the same meaning.
func roundTrip[T any](t *testing.T, data []byte, decode func([]byte) (T, bool), encode func(T) []byte) {
	if first, ok := decode(data); ok {
		if second, ok := decode(encode(first)); !ok || !reflect.DeepEqual(first, second) {
			t.Fatalf("%+v came back as %+v", first, second)
		}
	}
}

func FuzzValues(f *testing.F) {
	r := record{Job: Job{Service: "s", State: Pending, Key: "k", Priority: -1, CreatedAt: time.Now()}, seq: 9}
	extended := r
	extended.Worker, extended.TimeLimit, extended.hasHistory = "w", time.Hour, true
	extended.Group, extended.FailedParent, extended.Meta = "g", uuid.Max, wire.NewMeta(map[string]string{"a": "b"})
	for _, seed := range [][]byte{
		r.append(nil), r.queueKey().append(nil), appendTimerKey(nil, time.Now(), 1), head{1, 2}.append(nil), nameKey("name"),
		extended.append(nil), claimRecord{storage.NextAttempt(&r.Job, &storage.ClaimRequest{Lease: time.Second}, time.Now()), 9}.append(nil),
		new(totals).append(nil), new(keyRecord).append(nil), appendTime(nil, time.Now()), {2, 1, 0, 'x'},
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		roundTrip(t, data, func(data []byte) (record, bool) { return decodeRecord(r.ID[:], data) }, func(r record) []byte { return r.append(nil) })
		roundTrip(t, data, decodeQueueKey, func(p queueKey) []byte { return p.append(nil) })
		roundTrip(t, data, decodeClaimRecord, func(c claimRecord) []byte { return c.append(nil) })
		roundTrip(t, data, decodeTurn, func(at turn) []byte { return at.append(nil) })
		roundTrip(t, data, decodeHead, func(h head) []byte { return h.append(nil) })
		roundTrip(t, data, decodeTotals, func(t totals) []byte { return t.append(nil) })
		roundTrip(t, data, decodeKeyRecord, func(k keyRecord) []byte { return k.append(nil) })
		roundTrip(t, data, decodeTick, func(at time.Time) []byte { return appendTime(nil, at) })
		roundTrip(t, data, decodeNameKey, nameKey)
		roundTrip(t, data, decodeFrames, func(frames [][]byte) []byte {
			return append(storage.AppendLengths(nil, frames), bytes.Join(frames, nil)...)
		})
		if due, seq, ok := decodeTimerKey(data); ok && !due.IsZero() && !bytes.Equal(appendTimerKey(nil, due, seq), data) {
			t.Fatalf("the timer %x came back otherwise", data)
		}
		if ids, ok := decodeIDs([][]byte{data}); ok && len(ids)*16 != len(data) {
			t.Fatalf("%d bytes hold %d IDs", len(data), len(ids))
		}
	})
}

func FuzzSeal(f *testing.F) {
	f.Add([]byte("key"), []byte("payload"), uint(3))
	f.Fuzz(func(t *testing.T, key, payload []byte, bit uint) {
		both := append(bytes.Clone(key), seal(jobsTable, key, bytes.Clone(payload))...)
		if got, ok := unseal(jobsTable, both[:len(key)], both[len(key):]); !ok || !bytes.Equal(got, payload) {
			t.Fatal("a sound value was refused")
		}
		if _, ok := unseal(queuesTable, both[:len(key)], both[len(key):]); ok {
			t.Fatal("a value from another table was taken")
		}
		both[bit/8%uint(len(both))] ^= 1 << (bit % 8)
		if _, ok := unseal(jobsTable, both[:len(key)], both[len(key):]); ok {
			t.Fatal("a flipped bit went unseen")
		}
	})
}

func FuzzCursor(f *testing.F) {
	f.Add("s", encodeCursor(Filter{Service: "s"}, []byte("key")))
	f.Fuzz(func(t *testing.T, service, cursor string) {
		filter := Filter{Service: service, Cursor: cursor}
		if key, err := decodeCursor(filter); err == nil && cursor != "" {
			filter.Cursor = encodeCursor(filter, key)
			if again, err := decodeCursor(filter); err != nil || !bytes.Equal(key, again) {
				t.Fatalf("%x came back as %x, %v", key, again, err)
			}
		}
	})
}

package feedserver

import (
	"strings"
	"testing"

	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/wire/chp"
)

func LimitChanges(n int) func(*Server) { return func(s *Server) { s.changes.limit = n } }
func LimitReports(n int) func(*Server) { return func(s *Server) { s.progress.limit = n } }

func LimitStreams(n int) func(*Server) {
	return func(s *Server) { s.snapshots.streams = make(chan struct{}, n) }
}

func (s *Server) Streams() int { return len(s.snapshots.streams) }

func FuzzParseSet(f *testing.F) {
	for _, ttl := range []string{"5", "0", "0.0000000001", "1e300", "NaN", "Inf", "-1"} {
		f.Add("/progress/ab000000000000000000000000000001|12345678||ttl=" + ttl + "\n|half")
	}
	f.Fuzz(func(t *testing.T, joined string) {
		set, err := parseSet(testkit.Frames(strings.Split(joined, "|")...))
		if err == nil && (!strings.HasPrefix(set.Key, chp.Progress) || len(set.Value) > chp.MaxProgress || set.ttl <= 0 || set.ttl > chp.MaxTTL) {
			t.Errorf("%q is accepted as %+v", joined, set)
		}
	})
}

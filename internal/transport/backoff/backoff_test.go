package backoff

import (
	"testing"
	"time"
)

func TestPausesDoubleUpToTheLimitAndStartOver(t *testing.T) {
	b := Backoff{First: time.Second, Max: 5 * time.Second}
	for i := range 100 { // past the width of a Duration
		if got, want := b.Next(), min(time.Second<<min(i, 3), b.Max); got != want {
			t.Fatalf("pause %d is %v, want %v", i, got, want)
		}
	}
	if b.Reset(); b.Next() != time.Second {
		t.Error("Reset did not start over")
	}
	if got := b.NextJittered(); got < time.Second || got > 2*time.Second {
		t.Errorf("a jittered 2 s is %v", got)
	}
}

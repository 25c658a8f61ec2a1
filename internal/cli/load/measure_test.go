package load

import (
	"context"
	"errors"
	"testing"
	"time"
)

func TestPercentilesAreWithinOnePercent(t *testing.T) {
	for _, unit := range []time.Duration{time.Nanosecond, time.Microsecond, time.Second} {
		var h histogram
		for d := unit; d <= 1000*unit; d += unit {
			h.add(d)
		}
		for percent, want := range map[int64]time.Duration{50: 500 * unit, 99: 990 * unit} {
			if got := h.percentile(percent); got > want || got < want*99/100 {
				t.Errorf("p%d is %v, want %v", percent, got, want)
			}
		}
	}
}

func TestMeasureCountsAllButTheWarmUp(t *testing.T) {
	calls := 0
	result, err := Measure(t.Context(), []func() error{func() error { calls++; return nil }}, 10, Limit{Time: time.Hour, Jobs: 50})
	if err != nil || result.Jobs != 50 || calls != 6 {
		t.Errorf("got %+v, %v after %d calls", result, err, calls)
	}
}

func TestMeasureStopsAtAnErrorOrAnInterruption(t *testing.T) {
	refused, calls := errors.New("refused"), 0
	healthy := func() error { return nil }
	failing := func() error {
		if calls++; calls > 3 {
			return refused
		}
		return nil
	}
	if _, err := Measure(t.Context(), []func() error{healthy, failing}, 1, Limit{Time: time.Hour}); !errors.Is(err, refused) {
		t.Errorf("got %v", err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := Measure(ctx, []func() error{healthy}, 1, Limit{Time: time.Hour}); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

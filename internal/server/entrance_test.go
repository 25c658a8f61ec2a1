package server_test

import (
	"net/http"
	"strings"
	"testing"

	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/internal/server/periodic"
	"github.com/titanic/titanic/internal/testing/testkit"
)

func TestEachNewJobIsCountedOnceHoweverItCame(t *testing.T) {
	t.Parallel()
	schedule, err := periodic.ParseSchedule("@every 1s", "")
	testkit.Must(t, err)
	r := newRig(t, func(s *config.Settings) {
		s.Periodic = []periodic.Job{{Name: "tick", Schedule: schedule, Service: "ticked", Body: testkit.Frames("x")}}
	})
	r.batch("s", 3)
	for range 2 {
		r.submit(`{"key":"mdp"}`, "x")
		request, err := http.NewRequestWithContext(t.Context(), http.MethodPost, r.server.URL+"/api/v1/jobs",
			strings.NewReader(`{"service": "s", "frames": ["x"], "options": {"key": "http"}}`))
		testkit.Must(t, err)
		request.Header.Set("Content-Type", "application/json")
		response, err := http.DefaultClient.Do(request)
		testkit.Must(t, err)
		testkit.Must(t, response.Body.Close())
	}
	if text := metricsOf(t, r.server); !strings.Contains(text, `titanic_submitted_total{service="s"} 5`+"\n") {
		t.Errorf("want 5 jobs of s in:\n%s", text)
	}
	testkit.Until(t, "a periodic job is counted", func() bool {
		text := metricsOf(t, r.server)
		return strings.Contains(text, `titanic_submitted_total{service="ticked"}`) &&
			!strings.Contains(text, `titanic_submitted_total{service="ticked"} 0`)
	})
}

package httpapi

import (
	"cmp"
	"net/http"
	"time"

	"github.com/titanic/titanic/internal/server/metrics"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/internal/wire/api"
)

func (s *Server) throughput(c *call) error {
	var samples []metrics.Sample
	var end time.Time
	service, step := c.query.Get("service"), metrics.Step
	switch span, err := wire.ParseDuration(cmp.Or(c.query.Get("span"), "5m")); {
	case err == nil && span == 5*time.Minute:
		samples, end = s.config.Metrics.Throughput(service)
	case err == nil && span == 24*time.Hour:
		step = metrics.DayStep
		if samples, end, err = s.config.Day.Throughput(c.ctx, service); err != nil {
			return err
		}
	default:
		return invalid(`parameter "span" must be 5m or 24h`)
	}
	chart := api.Throughput{End: end.UTC(), StepSeconds: step.Seconds()}
	for _, sample := range samples {
		chart.Submitted = append(chart.Submitted, sample.Submitted)
		chart.Succeeded = append(chart.Succeeded, sample.Succeeded)
		chart.Unsuccessful = append(chart.Unsuccessful, sample.Unsuccessful)
	}
	return c.json(http.StatusOK, chart)
}

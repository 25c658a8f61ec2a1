package server

import (
	"errors"

	"github.com/titanic/titanic/internal/server/httpapi"
	"github.com/titanic/titanic/internal/server/metrics"
	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/store"
)

// monitor adds what operators look at to the HTTP server's settings. The day of
// throughput is recorded even with HTTP off, as another server may show it.
func (j *jobServer) monitor(c *httpapi.Config) {
	c.Day = metrics.NewDay(j.metrics, j.store, j.Log)
	c.Periodic, c.Quotas = j.periodic, func() storage.Quotas { return quotasOf(j.current.Load()) }
	j.back = append(j.back, c.Day.Run)
}

// noteRefusals tells the metrics of submissions that found no room.
func (n notifyingStore) noteRefusals(err error, submissions ...store.Submission) {
	if errors.Is(err, store.ErrFull) {
		costs := map[string]store.Quota{}
		for i := range submissions {
			cost, sum := storage.Cost(&submissions[i]), costs[submissions[i].Service]
			costs[submissions[i].Service] = store.Quota{Jobs: sum.Jobs + cost.Jobs, Bytes: sum.Bytes + cost.Bytes}
		}
		for service, cost := range costs {
			n.server.metrics.Refused(service, cost)
		}
	}
}

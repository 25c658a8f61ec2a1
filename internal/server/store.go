package server

import (
	"context"
	"log/slog"

	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/internal/server/metrics"
	"github.com/titanic/titanic/store"
	"github.com/titanic/titanic/store/postgres"
)

func openStore(ctx context.Context, s config.Settings, m *metrics.Metrics, log *slog.Logger) (store.Store, error) {
	options := store.Options{
		Quota: store.Quota{Jobs: s.MaxJobs, Bytes: s.MaxBytes}, ServiceQuotas: map[string]store.Quota{},
		Log: log, OnCommit: m.Committed,
	}
	for name, service := range s.Services {
		if quota := (store.Quota{Jobs: service.MaxJobs, Bytes: service.MaxBytes}); quota != (store.Quota{}) {
			options.ServiceQuotas[name] = quota
		}
	}
	if s.Postgres != "" {
		return postgres.Open(ctx, s.Postgres, options)
	}
	return store.Open(ctx, s.Data, options)
}

package apiclient

import (
	"context"
	"net/http"
	"net/url"

	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/internal/wire/api"
)

// Periodic lists the server's periodic jobs.
func (c *Client) Periodic(ctx context.Context) (api.PeriodicList, error) {
	return call[api.PeriodicList](ctx, c, http.MethodGet, "/periodic")
}

// RunPeriodic submits a periodic job now.
func (c *Client) RunPeriodic(ctx context.Context, name string) (api.PeriodicRun, error) {
	return call[api.PeriodicRun](ctx, c, http.MethodPost, "/periodic/run?name="+url.QueryEscape(name))
}

// Graph returns the flow that a job belongs to.
func (c *Client) Graph(ctx context.Context, id wire.ID) (api.Graph, error) {
	return call[api.Graph](ctx, c, http.MethodGet, "/jobs/"+id.String()+"/graph")
}

// Day returns the last day's throughput of one service, or of all if it is empty.
func (c *Client) Day(ctx context.Context, service string) (api.Throughput, error) {
	query := url.Values{"span": {"24h"}}
	if service != "" {
		query.Set("service", service)
	}
	return call[api.Throughput](ctx, c, http.MethodGet, "/throughput?"+query.Encode())
}

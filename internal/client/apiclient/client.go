// Package apiclient calls the HTTP API. It needs no cgo.
package apiclient

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"

	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/internal/wire/api"
)

const maxRefusalSize = 64 << 10

// Client calls one server. A refusal is returned as an *Error.
type Client struct {
	base  string
	token string
	http  *http.Client
}

// Filter selects jobs. What is left zero selects all, or takes the server's default.
type Filter struct {
	Service, State            string
	Key, Group, Error, Reason string
	Meta                      wire.Meta
	Retrying                  *bool

	Order  string // for List
	DryRun bool   // for ChangeMatching
	Cursor string
	Limit  int
}

// Searches reports whether the filter has a condition beyond its service and state.
func (f Filter) Searches() bool {
	return f.Key+f.Group+f.Error+f.Reason != "" || !f.Meta.IsZero() || f.Retrying != nil
}

func (f Filter) query() string {
	values := url.Values{}
	for name, value := range map[string]string{
		"service": f.Service, "state": f.State, "key": f.Key, "group": f.Group, "error": f.Error, "reason": f.Reason,
		"order": f.Order, "cursor": f.Cursor,
	} {
		if value != "" {
			values.Set(name, value)
		}
	}
	for name, value := range f.Meta.All() {
		values.Add("meta", name+":"+value)
	}
	if f.Retrying != nil {
		values.Set("retrying", strconv.FormatBool(*f.Retrying))
	}
	if f.DryRun {
		values.Set("dry_run", "true")
	}
	if f.Limit > 0 {
		values.Set("limit", strconv.Itoa(f.Limit))
	}
	return "?" + values.Encode()
}

// Status sums up one service, or all if it is empty.
func (c *Client) Status(ctx context.Context, service string) (api.Status, error) {
	return call[api.Status](ctx, c, http.MethodGet, "/status"+Filter{Service: service}.query())
}

// List returns one page of jobs.
func (c *Client) List(ctx context.Context, filter Filter) (api.Page, error) {
	return call[api.Page](ctx, c, http.MethodGet, "/jobs"+filter.query())
}

// Inspect returns one job.
func (c *Client) Inspect(ctx context.Context, id wire.ID) (api.Detail, error) {
	return call[api.Detail](ctx, c, http.MethodGet, "/jobs/"+id.String())
}

// Download copies one frame of a job's "request" or "reply".
func (c *Client) Download(ctx context.Context, to io.Writer, id wire.ID, part string, index int) error {
	return c.do(ctx, http.MethodGet, fmt.Sprintf("/jobs/%s/frames/%s/%d", id, part, index), "application/octet-stream",
		func(body io.Reader) error {
			_, err := io.Copy(to, body)
			return err
		})
}

// Retry makes one failed or scheduled job pending.
func (c *Client) Retry(ctx context.Context, id wire.ID) (api.Job, error) {
	return call[api.Job](ctx, c, http.MethodPost, "/jobs/"+id.String()+"/retry")
}

// Workers lists the workers that the server knows.
func (c *Client) Workers(ctx context.Context) (api.WorkerList, error) {
	return call[api.WorkerList](ctx, c, http.MethodGet, "/workers")
}

// Failures does one step of counting jobs by reason.
func (c *Client) Failures(ctx context.Context, filter Filter) (api.Failures, error) {
	return call[api.Failures](ctx, c, http.MethodGet, "/failures"+filter.query())
}

// ChangeMatching does one step of the action "retry", "cancel" or "close" on all that a filter selects.
func (c *Client) ChangeMatching(ctx context.Context, action string, filter Filter) (api.Bulk, error) {
	return call[api.Bulk](ctx, c, http.MethodPost, "/bulk/"+action+filter.query())
}

// SetPaused pauses or resumes a service.
func (c *Client) SetPaused(ctx context.Context, service string, paused bool) (api.Pause, error) {
	path := "/services/resume"
	if paused {
		path = "/services/pause"
	}
	return call[api.Pause](ctx, c, http.MethodPost, path+Filter{Service: service}.query())
}

func call[T any](ctx context.Context, c *Client, method, path string) (answer T, err error) {
	err = c.do(ctx, method, path, "application/json", func(body io.Reader) error {
		if err := json.NewDecoder(body).Decode(&answer); err != nil {
			return fmt.Errorf("cannot read the answer from %s: %w", c.base, err)
		}
		return nil
	})
	return answer, err
}

func (c *Client) do(ctx context.Context, method, path, contentType string, read func(io.Reader) error) error {
	request, err := http.NewRequestWithContext(ctx, method, c.base+api.Prefix+path, nil)
	if err != nil {
		return err
	}
	if c.token != "" {
		request.Header.Set("Authorization", "Bearer "+c.token)
	}
	response, err := c.http.Do(request)
	if err != nil {
		return c.unreachable(err)
	}
	defer func() { _ = response.Body.Close() }()
	if response.StatusCode != http.StatusOK || response.Header.Get("Content-Type") != contentType {
		return c.refusal(response)
	}
	return read(response.Body)
}

func (c *Client) unreachable(err error) error {
	if wrapper, ok := errors.AsType[*url.Error](err); ok {
		err = wrapper.Err
	}
	remedy := "start titanic serve, or point --http at its HTTP address"
	if _, untrusted := errors.AsType[*tls.CertificateVerificationError](err); untrusted {
		remedy = "give its certificate with --http-tls-ca, and call it by a name that the certificate has"
	}
	switch {
	case errors.Is(err, context.Canceled):
		return err
	case errors.Is(err, ErrZeroMQ):
		err, remedy = ErrZeroMQ, "point --http at the server's HTTP address, not at the broker"
	case errors.Is(err, http.ErrSchemeMismatch):
		remedy = "it has no TLS, so give --http an http:// URL"
	}
	return fmt.Errorf("cannot reach Titanic at %s: %w; %s", c.base, err, remedy)
}

func (c *Client) refusal(response *http.Response) error {
	body, _ := io.ReadAll(io.LimitReader(response.Body, maxRefusalSize)) // a part is as good as the whole
	var refusal api.Error
	switch known := json.Unmarshal(body, &refusal) == nil && refusal.Code != "" && refusal.Message != ""; {
	case known && refusal.Code == api.CodeUnauthorized && c.token == "":
		refusal.Message = "the server at " + c.base + " needs a token; give it with --http-token-file or TITANIC_HTTP_TOKEN"
	case known && refusal.Code == api.CodeUnauthorized:
		refusal.Message = "the server at " + c.base + " refused the token; give the one that it was started with"
	case known:
	case bytes.Contains(body, []byte("HTTP request to an HTTPS server")):
		return fmt.Errorf("the server at %s wants TLS; give --http an https:// URL, or give --http-tls-ca", c.base)
	default:
		return fmt.Errorf("%s answered %q, which is not from Titanic's API; check --http", c.base, response.Status)
	}
	return &refusal
}

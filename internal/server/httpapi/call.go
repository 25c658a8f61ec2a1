package httpapi

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/titanic/titanic/internal/server/admission"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/internal/wire/api"
	"github.com/titanic/titanic/mdp"
	"github.com/titanic/titanic/store"
)

// call is one request and its response.
type call struct {
	w     http.ResponseWriter
	r     *http.Request
	ctx   context.Context
	query url.Values
}

var statusOfCode = map[wire.Code]int{
	wire.CodeInvalid:     http.StatusBadRequest,
	api.CodeUnauthorized: http.StatusUnauthorized,
	api.CodeForbidden:    http.StatusForbidden,
	api.CodeUnknownJob:   http.StatusNotFound,
	api.CodeNotFound:     http.StatusNotFound,
	api.CodeMethod:       http.StatusMethodNotAllowed,
	api.CodeConflict:     http.StatusConflict,
	wire.CodeFailed:      http.StatusUnprocessableEntity,
	api.CodeStopping:     http.StatusServiceUnavailable,
	wire.CodeTooLarge:    http.StatusRequestEntityTooLarge,
	api.CodeBusy:         http.StatusTooManyRequests,
	wire.CodeStorage:     http.StatusServiceUnavailable,
	wire.CodeFull:        http.StatusInsufficientStorage,
}

func refuse(code wire.Code, format string, args ...any) *api.Error {
	return &api.Error{Code: code, Message: fmt.Sprintf(format, args...)}
}

func invalid(format string, args ...any) *api.Error { return refuse(wire.CodeInvalid, format, args...) }

func refusalOf(err error) *api.Error {
	if refusal, ok := errors.AsType[*api.Error](err); ok {
		return refusal
	}
	switch {
	case errors.Is(err, store.ErrNotFound):
		return refuse(api.CodeUnknownJob, "no job has this UUID; it may have been closed")
	case errors.Is(err, store.ErrBadCursor):
		return invalid(`the cursor does not belong to this request; pass "next" back unchanged, with the same filters`)
	}
	refusal := admission.Refusal(err)
	return &api.Error{Code: refusal.Code, Message: refusal.Text}
}

func (s *Server) fail(c *call, err error) {
	refusal := refusalOf(err)
	switch refusal.Code {
	case api.CodeUnauthorized:
		c.w.Header().Set("WWW-Authenticate", `Bearer realm="titanic"`)
	case api.CodeBusy:
		c.w.Header().Set("Retry-After", "1")
	case api.CodeStopping:
		c.w.Header().Set("Retry-After", "1")
		c.w.Header().Set("Connection", "close")
	case wire.CodeStorage:
		s.logFault(c, err)
	}
	_ = c.json(statusOfCode[refusal.Code], refusal) // two strings always encode
}

// logFault leaves out a failure that the client caused by leaving.
func (s *Server) logFault(c *call, err error) {
	if c.r.Context().Err() == nil {
		s.config.Log.Warn("an HTTP request failed", "route", c.r.Pattern, "error", err)
	}
}

func (c *call) json(status int, value any) error {
	body, err := json.Marshal(value)
	if err != nil {
		return err
	}
	return c.send(status, "application/json", body, newline)
}

var newline = []byte("\n")

// send returns nil, to end a handler: a client that has left can be told nothing.
func (c *call) send(status int, contentType string, parts ...[]byte) error {
	_ = http.NewResponseController(c.w).SetWriteDeadline(time.Now().Add(writeTimeout))
	c.w.Header().Set("Content-Type", contentType)
	c.w.Header().Set("Content-Length", strconv.FormatInt(mdp.Size(parts), 10))
	c.w.WriteHeader(status)
	for _, part := range parts {
		_, _ = c.w.Write(part)
	}
	return nil
}

func (c *call) parseQuery(allowed []string) (err error) {
	if c.query, err = url.ParseQuery(c.r.URL.RawQuery); err != nil {
		return invalid("cannot read the query: %v; percent-encode its values", err)
	}
	for name, values := range c.query {
		switch {
		case !slices.Contains(allowed, name):
			return invalid("unknown parameter %.64q; this path takes %s", name, cmp.Or(strings.Join(allowed, ", "), "none"))
		case len(values) > 1 && name != "after" && name != "meta":
			return invalid("parameter %q is repeated; give it once", name)
		case values[0] == "" && name != "cursor":
			// An unset shell variable must not mean "every service".
			return invalid("parameter %q is empty; give a value or leave it out", name)
		}
	}
	return nil
}

// waitLimit reads the wait parameter, capped as titanic.wait caps it.
func (c *call) waitLimit() (time.Duration, error) {
	wait, err := wire.ParseDuration(cmp.Or(c.query.Get("wait"), "0s"))
	if err != nil {
		return 0, invalid(`parameter "wait" must be a duration with a unit, such as 30s`)
	}
	return min(wait, wire.MaxWait), nil
}

package httpapi

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/titanic/titanic/internal/server/admission"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/internal/wire/api"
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
		return invalid(`the cursor does not belong to this request; pass "next" back unchanged, with the same service and state`)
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
	case wire.CodeStorage:
		if c.r.Context().Err() == nil {
			s.config.Log.Warn("an HTTP request failed", "route", c.r.Pattern, "error", err)
		}
	}
	_ = c.json(statusOfCode[refusal.Code], refusal) // two strings always encode
}

func (c *call) json(status int, value any) error {
	body, err := json.Marshal(value)
	if err != nil {
		return err
	}
	return c.send(status, "application/json", append(body, '\n'))
}

// send returns nil, to end a handler: a client that has left can be told nothing.
func (c *call) send(status int, contentType string, body []byte) error {
	_ = http.NewResponseController(c.w).SetWriteDeadline(time.Now().Add(writeTimeout))
	c.w.Header().Set("Content-Type", contentType)
	c.w.Header().Set("Content-Length", strconv.Itoa(len(body)))
	c.w.WriteHeader(status)
	_, _ = c.w.Write(body)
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
		case len(values) > 1:
			return invalid("parameter %q is repeated; give it once", name)
		case values[0] == "" && name != "cursor":
			// An unset shell variable must not mean "every service".
			return invalid("parameter %q is empty; give a value or leave it out", name)
		}
	}
	return nil
}

func (c *call) filter(defaultLimit, maxLimit int) (store.Filter, error) {
	filter := store.Filter{
		Service: c.query.Get("service"), State: store.State(c.query.Get("state")),
		Cursor: c.query.Get("cursor"), Limit: defaultLimit,
	}
	if filter.State != "" && !slices.Contains(store.States(), filter.State) {
		return filter, invalid("unknown state %.64q; use one of %v", filter.State, store.States())
	}
	if c.query.Has("limit") {
		var err error
		if filter.Limit, err = strconv.Atoi(c.query.Get("limit")); err != nil || filter.Limit < 1 || filter.Limit > maxLimit {
			return filter, invalid(`parameter "limit" must be a whole number from 1 to %d`, maxLimit)
		}
	}
	return filter, nil
}

// waitLimit reads the wait parameter, capped as titanic.wait caps it.
func (c *call) waitLimit() (time.Duration, error) {
	wait, err := time.ParseDuration(cmp.Or(c.query.Get("wait"), "0s"))
	if err != nil || wait < 0 {
		return 0, invalid(`parameter "wait" must be a duration with a unit, such as 30s`)
	}
	return min(wait, wire.MaxWait), nil
}

func (c *call) body(limit int64) ([]byte, error) {
	tooLarge := refuse(wire.CodeTooLarge, "the request's body is over the limit of %d bytes; send less", limit)
	if c.r.ContentLength > limit {
		return nil, tooLarge
	}
	body, err := io.ReadAll(http.MaxBytesReader(c.w, c.r.Body, limit))
	if _, over := errors.AsType[*http.MaxBytesError](err); over {
		return nil, tooLarge
	}
	if err != nil {
		return nil, invalid("cannot read the request's body: %v; send it whole within %v", err, readTimeout)
	}
	return body, nil
}

// decode reads one JSON value that has only known fields. Its error shows the example.
func decode(body []byte, into any, example string) error {
	// encoding/json would turn bad bytes into U+FFFD.
	if !utf8.Valid(body) {
		return invalid("the body is not UTF-8; send JSON such as %s", example)
	}
	decoder := json.NewDecoder(bytes.NewReader(body))
	decoder.DisallowUnknownFields()
	err := decoder.Decode(into)
	if refusal, ok := errors.AsType[*api.Error](err); ok {
		return refusal
	}
	if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		return invalid("%s cannot be a JSON %.20s; send JSON such as %s", cmp.Or(wrong.Field, "the body"), wrong.Value, example)
	}
	switch {
	case errors.Is(err, io.EOF):
		return invalid("the body is empty; send JSON such as %s", example)
	case err != nil:
		return invalid("%.200s; send JSON such as %s", strings.TrimPrefix(err.Error(), "json: "), example)
	case len(bytes.TrimSpace(body[decoder.InputOffset():])) > 0:
		return invalid("the body goes on after its JSON value; send one, such as %s", example)
	}
	return nil
}

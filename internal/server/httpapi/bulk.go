package httpapi

import (
	"bytes"
	"context"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/internal/wire/api"
	"github.com/titanic/titanic/store"
)

const (
	// One call is one commit, which submits have to wait for.
	defaultBulk, maxBulk = 1000, 10000
	maxSelectionBody     = 64 * maxBulk
)

// bulkCursor is how far a bulk action by filter has come.
//
// Jobs go on arriving, and retried ones fail again, so a listing may never
// end. An action skips what happened after its start, and looks at a bounded
// number of jobs.
type bulkCursor struct {
	start     time.Time
	remaining int64  // jobs that it may still look at
	cursor    string // the store's
}

func (s bulkCursor) String() string {
	return fmt.Sprintf("%d.%d.%s", s.start.UnixNano(), s.remaining, s.cursor)
}

func parseBulkCursor(text string) (bulkCursor, error) {
	parts := strings.SplitN(text, ".", 3)
	if len(parts) == 3 {
		start, badStart := strconv.ParseInt(parts[0], 10, 64)
		remaining, badRemaining := strconv.ParseInt(parts[1], 10, 64)
		if badStart == nil && badRemaining == nil && remaining > 0 && parts[2] != "" {
			return bulkCursor{time.Unix(0, start), remaining, parts[2]}, nil
		}
	}
	return bulkCursor{}, store.ErrBadCursor
}

func (s *Server) resumeBulk(ctx context.Context, filter filter) (bulkCursor, error) {
	if filter.Cursor != "" {
		return parseBulkCursor(filter.Cursor)
	}
	start, err := s.config.Store.Now(ctx)
	if err != nil {
		return bulkCursor{}, err
	}
	services, err := s.config.Store.Services(ctx)
	// New jobs may be listed among the old ones, so the bound is well above their number.
	remaining := int64(maxBulk)
	for _, service := range services {
		if filter.Service == "" || filter.Service == service.Name {
			remaining += 4 * service.Counts.Total()
		}
	}
	return bulkCursor{start: start, remaining: remaining}, err
}

// covers reports whether a job that matches now also did at the start.
func (s bulkCursor) covers(job *store.Job, stateMatters bool) bool {
	if stateMatters && (job.StartedAt.After(s.start) || job.FinishedAt.After(s.start)) {
		return false
	}
	return !job.CreatedAt.After(s.start)
}

func (s *Server) selectByFilter(c *call, f filter, action bulkAction) (ids []uuid.UUID, result api.Bulk, err error) {
	progress, err := s.resumeBulk(c.ctx, f)
	if err != nil {
		return nil, result, err
	}
	var page store.Page
	if f.Cursor = progress.cursor; storage.Searches(&f.Query) || f.state == "" && action.name == "cancel" {
		page, err = s.search(c, f, action.states)
	} else {
		page, err = s.listInQueueOrder(c, f)
	}
	if err != nil {
		return nil, result, err
	}
	retry := action.name == "retry"
	for i := range page.Jobs {
		job := &page.Jobs[i]
		if !progress.covers(job, f.state != "" || retry) {
			continue
		}
		if retry {
			// Only state=scheduled starts a job ahead of its time.
			neverTried := job.State == store.Scheduled && !storage.Retrying(job)
			if _, move := storage.RetryNow(*job, progress.start); move == storage.Ignore || neverTried && f.state == "" {
				continue
			} else if neverTried {
				result.NeverTried++
			}
		}
		ids = append(ids, job.ID)
	}
	progress.remaining -= int64(max(len(page.Jobs), 1))
	if progress.cursor = page.Next; progress.cursor != "" && progress.remaining > 0 {
		result.Next = progress.String()
	}
	return ids, result, nil
}

func parseSelection(body []byte) ([]uuid.UUID, error) {
	const example = `{"uuids": ["0193e1a4c5d07b3e8f2a6c1d9e4b7a50"]}`
	var selection struct {
		IDs []*wire.ID `json:"uuids"`
	}
	if err := wire.DecodeJSON(body, &selection, example); err != nil {
		return nil, err
	}
	if selection.IDs == nil {
		return nil, invalid(`the body has no "uuids"; send JSON such as %s`, example)
	}
	if len(selection.IDs) > maxBulk {
		return nil, refuse(wire.CodeTooLarge, "there are over %d UUIDs; send them in several calls", maxBulk)
	}
	var ids []uuid.UUID
	seen := map[wire.ID]bool{}
	for _, id := range selection.IDs {
		if id == nil { // what jq gives for a field that is missing
			return nil, invalid(`"uuids" has a null; send JSON such as %s`, example)
		}
		if !seen[*id] {
			seen[*id] = true
			ids = append(ids, uuid.UUID(*id))
		}
	}
	return ids, nil
}

// bulkAction is one thing that can be done to many jobs.
type bulkAction struct {
	name    string
	accepts func(filter) bool
	wants   string // the filters that it accepts
	// states are searched, in this order, if the filter names none. That of a job's
	// life keeps one from slipping behind the cursor as it moves on.
	states []store.State
	apply  func(context.Context, []uuid.UUID) (count int, err error)
}

const narrowing = "key, group, meta, error, reason or retrying=true"

func (s *Server) retryMany(c *call) error {
	return s.bulk(c, bulkAction{
		name: "retry",
		accepts: func(f filter) bool {
			return f.state == store.Failed || f.state == store.Scheduled || f.state == "" && f.narrows()
		},
		wants:  "state=failed or state=scheduled, or with no state and one of " + narrowing,
		states: []store.State{store.Scheduled, store.Failed},
		apply:  s.config.Store.RetryNow,
	})
}

func (s *Server) cancelMany(c *call) error {
	return s.bulk(c, bulkAction{
		name:    "cancel",
		accepts: func(f filter) bool { return !f.state.Final() && (f.state != "" || f.Service != "" || f.narrows()) },
		wants:   "a service, a state that is not done or failed, " + narrowing,
		states:  []store.State{store.Scheduled, store.Pending, store.Running},
		apply: func(ctx context.Context, ids []uuid.UUID) (int, error) {
			found, err := s.config.Store.Cancel(ctx, ids)
			return len(slices.DeleteFunc(found, func(exists bool) bool { return !exists })), err
		},
	})
}

func (s *Server) closeMany(c *call) error {
	return s.bulk(c, bulkAction{
		name:    "close",
		accepts: func(f filter) bool { return f.state != "" || f.Service != "" || f.narrows() },
		wants:   "a service, a state, " + narrowing,
		states:  store.States(),
		apply: func(ctx context.Context, ids []uuid.UUID) (int, error) {
			return len(ids), s.config.Store.Forget(ctx, ids)
		},
	})
}

func (s *Server) bulk(c *call, action bulkAction) error {
	if len(c.query) > 0 {
		if err := s.access.authorize(c.r, operator); err != nil {
			return err
		}
	}
	filter, err := c.filter(defaultBulk, maxBulk)
	if err != nil {
		return err
	}
	dryRun, err := c.flag("dry_run")
	if err != nil {
		return err
	}
	body, release, err := c.body(s.selectionBodies)
	if err != nil {
		return err
	}
	defer release()
	var ids []uuid.UUID
	var result api.Bulk
	switch byID := len(bytes.TrimSpace(body)) > 0; {
	case byID && len(c.query) == 0:
		ids, err = parseSelection(body)
	case !byID && action.accepts(filter):
		ids, result, err = s.selectByFilter(c, filter, action)
	default:
		err = invalid(`to %s jobs, give either a body with "uuids" or a query with %s`, action.name, action.wants)
	}
	if err == nil && dryRun != nil && *dryRun {
		result.Count = len(ids)
		return c.json(http.StatusOK, result)
	}
	if err == nil && len(ids) > 0 {
		result.Count, err = action.apply(c.ctx, ids)
	}
	if err != nil {
		return err
	}
	// Closing or cancelling by UUID is what clients do all day.
	if filter.Cursor == "" && (len(c.query) > 0 || action.name == "retry") {
		s.config.Log.Info("an operator changed jobs", "action", action.name, "filter", c.r.URL.RawQuery,
			"jobs", result.Count, "more", result.Next != "", "from", c.r.RemoteAddr)
	}
	return c.json(http.StatusOK, result)
}

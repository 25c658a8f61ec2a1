package httpapi

import (
	"cmp"
	"context"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/internal/wire/api"
	"github.com/titanic/titanic/store"
)

const (
	filterParameters = "service state key group meta error reason retrying cursor"
	defaultPage      = 50
	// maxSearches leaves processors and the database's connections for the jobs.
	maxSearches = 2

	// One call for failures counts pages until it has this many jobs or reasons.
	maxCounted, maxReasons = 100_000, 1000
	countedPage            = 5000
	maxPattern             = 1 << 10
)

// timeOrder puts first what an operator looks for.
var timeOrder = []store.State{store.Failed, store.Running, store.Scheduled, store.Pending, store.Done}

// filter is a request's conditions. Its Query has no States yet.
type filter struct {
	storage.Query
	state store.State // or empty
}

// narrows reports whether a filter has a condition beyond its service and state that leaves out most jobs.
func (f filter) narrows() bool {
	if f.Retrying != nil && !*f.Retrying {
		f.Retrying = nil
	}
	return storage.Searches(&f.Query)
}

func (c *call) filter(defaultLimit, maxLimit int) (f filter, err error) {
	get := c.query.Get
	f = filter{state: store.State(get("state")), Query: storage.Query{
		Service: get("service"), Key: get("key"), Group: get("group"), Error: get("error"), Reason: get("reason"),
		Cursor: get("cursor"), Limit: defaultLimit,
	}}
	if f.state != "" && !slices.Contains(store.States(), f.state) {
		return f, invalid("unknown state %.64q; use one of %v", f.state, store.States())
	}
	if f.Reason != "" && (len(f.Reason) != storage.ReasonIDSize || strings.Trim(f.Reason, "0123456789abcdef") != "") {
		return f, invalid(`"reason" is the ID of a group of failures; to search for text, use "error"`)
	}
	if c.query.Has("limit") {
		if f.Limit, err = strconv.Atoi(get("limit")); err != nil || f.Limit < 1 || f.Limit > maxLimit {
			return f, invalid(`parameter "limit" must be a whole number from 1 to %d`, maxLimit)
		}
	}
	pairs, ok := metaPairs(c.query["meta"])
	if f.Meta = wire.NewMeta(pairs); !ok || !utf8.ValidString(strings.Join(c.query["meta"], " ")) {
		return f, invalid(`"meta" must be NAME:VALUE in UTF-8, once for each name`)
	}
	f.Retrying, err = c.flag("retrying")
	return f, err
}

// metaPairs reads texts of the form NAME:VALUE.
func metaPairs(texts []string) (pairs map[string]string, ok bool) {
	pairs = map[string]string{}
	for _, text := range texts {
		name, value, paired := strings.Cut(text, ":")
		if _, twice := pairs[name]; twice || !paired {
			return nil, false
		}
		pairs[name] = value
	}
	return pairs, true
}

// flag reads a parameter that is true or false, and is nil if it is absent.
func (c *call) flag(name string) (value *bool, err error) {
	if text := c.query.Get(name); text == "true" || text == "false" {
		value = new(text == "true")
	} else if text != "" {
		err = invalid("parameter %q must be true or false", name)
	}
	return value, err
}

// search gives the filter's state, or else these in this order.
func (s *Server) search(c *call, f filter, states []store.State) (store.Page, error) {
	if f.States = states; f.state != "" {
		f.States = []store.State{f.state}
	}
	release, err := c.acquire(s.searches, 1, "too many searches are under way")
	if err != nil {
		return store.Page{}, err
	}
	defer release()
	return s.config.Store.Search(c.ctx, f.Query)
}

func (s *Server) listInQueueOrder(c *call, f filter) (store.Page, error) {
	return s.config.Store.List(c.ctx, store.Filter{Service: f.Service, State: f.state, Cursor: f.Cursor, Limit: f.Limit})
}

func (s *Server) findPage(c *call) (store.Page, error) {
	f, err := c.filter(defaultPage, api.MaxPage)
	switch order, searches := c.query.Get("order"), storage.Searches(&f.Query); {
	case err != nil:
		return store.Page{}, err
	case order != "" && order != api.OrderQueue && order != api.OrderTime:
		return store.Page{}, invalid("unknown order %.64q; use %s or %s", order, api.OrderQueue, api.OrderTime)
	case order == api.OrderQueue && searches:
		return store.Page{}, invalid("the order %s goes only with a service and a state; leave it out", order)
	// A cursor keeps the order that it came from.
	case searches || storage.IsSearchCursor(f.Cursor) || f.Cursor == "" && order == api.OrderTime:
		return s.search(c, f, timeOrder)
	}
	return s.listInQueueOrder(c, f)
}

func (s *Server) list(c *call) error {
	page, err := s.findPage(c)
	if err != nil {
		return err
	}
	bodies, err := s.bodyStarts(c.ctx, page.Jobs)
	if err != nil {
		return err
	}
	listing := api.Page{Jobs: make([]api.Job, len(page.Jobs)), Next: page.Next}
	var holders map[uuid.UUID][]holder
	if slices.ContainsFunc(page.Jobs, mayBeHeld) {
		holders = s.holders(c.ctx)
	}
	for i, job := range page.Jobs {
		listing.Jobs[i] = describe(job)
		listing.Jobs[i].HeldBy, listing.Jobs[i].Body = heldBy(job, holders[job.ID]), bodies[i]
	}
	return c.json(http.StatusOK, listing)
}

func (s *Server) bodyStarts(ctx context.Context, jobs []store.Job) ([][]api.Frame, error) {
	ids, bodies := make([]uuid.UUID, len(jobs)), make([][]api.Frame, len(jobs))
	for i := range jobs {
		ids[i] = jobs[i].ID
	}
	starts, err := s.config.Store.BodyStarts(ctx, ids)
	for i, start := range starts {
		for _, frame := range start {
			limit := len(frame.Start)
			if limit < frame.Size {
				limit = max(limit-1, 0) // The byte after the cut shows whether that splits a character.
			}
			shown := wire.EncodeFrame(frame.Start, limit)
			shown.Size = frame.Size
			bodies[i] = append(bodies[i], shown)
		}
	}
	return bodies, err
}

// failures counts jobs by reason: the failed, unless the filter asks for others.
func (s *Server) failures(c *call) error {
	f, err := c.filter(countedPage, countedPage)
	if err != nil {
		return err
	}
	states := []store.State{store.Failed}
	if f.Retrying != nil && *f.Retrying {
		states = []store.State{store.Scheduled, store.Pending}
	}
	counts := reasonCounts{byID: map[string]*api.Reason{}}
	for counted := 0; ; {
		page, err := s.search(c, f, states)
		if err != nil {
			return err
		}
		for i := range page.Jobs {
			counts.add(&page.Jobs[i])
		}
		// A short page has had a whole call's work.
		if f.Cursor, counted = page.Next, counted+len(page.Jobs); f.Cursor == "" || len(page.Jobs) < f.Limit || counted >= maxCounted || len(counts.byID) >= maxReasons {
			break
		}
	}
	answer := api.Failures{Reasons: make([]api.Reason, 0, len(counts.byID)), Next: f.Cursor}
	for _, reason := range counts.byID {
		answer.Reasons = append(answer.Reasons, *reason)
	}
	slices.SortFunc(answer.Reasons, api.LargestFirst)
	return c.json(http.StatusOK, answer)
}

type reasonCounts struct {
	byID      map[string]*api.Reason
	last      *api.Reason // that of lastError, which neighbours often share
	lastError string
}

func (r *reasonCounts) add(job *store.Job) {
	if job.LastError == "" && job.State != store.Failed {
		return
	}
	if r.last == nil || job.LastError != r.lastError {
		pattern := storage.ReasonPattern(job.LastError)
		id := storage.ReasonID(pattern)
		if r.byID[id] == nil {
			r.byID[id] = &api.Reason{ID: id, Pattern: storage.Shorten(pattern, maxPattern)}
		}
		r.last, r.lastError = r.byID[id], job.LastError
	}
	r.last.Add(api.Reason{Count: 1, Example: wire.ID(job.ID), Latest: cmp.Or(job.FinishedAt, job.StartedAt).UTC()})
}

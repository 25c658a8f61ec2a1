package httpapi

import (
	"context"
	"embed"
	"io/fs"
	"net/http"
	"slices"
	"strings"

	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/internal/wire/api"
)

//go:embed openapi.yaml dashboard
var files embed.FS

// route is one operation of openapi.yaml.
type route struct {
	method, path string
	// parameters names those that the query may have. Any other is refused, as
	// a misspelt filter would widen a bulk action.
	parameters string
	// needs is the right to call it. Public routes tell nothing of jobs, and ignore the query.
	needs rights
	serve func(*call) error
}

func (s *Server) routes() []route {
	const get, post, v1 = http.MethodGet, http.MethodPost, api.Prefix
	scrape := s.config.Metrics.Handler(s.config.Store, s.config.Live, s.config.Log)
	routes := []route{
		{get, "/healthz", "", public, s.health},
		{get, "/readyz", "", public, s.readiness},
		{get, "/metrics", "", operator, func(c *call) error { scrape.ServeHTTP(c.w, c.r); return nil }},
	}
	if s.config.Store == nil {
		return routes
	}
	if s.config.Work != nil {
		routes = append(routes, route{post, v1 + "/work", "", worker, s.work})
	}
	const bulk = filterParameters + " limit dry_run"
	return append(routes, []route{
		{get, v1 + "/openapi.yaml", "", public, serveFile("openapi.yaml")},

		{post, v1 + "/jobs", "service wait", client, s.submit},
		{post, v1 + "/raw", "service wait " + optionParameters, client, s.submitRaw},
		{post, v1 + "/batch", "service", client, s.submitBatch},
		{post, v1 + "/flows", "", client, s.submitFlow},
		{post, v1 + "/wait", "wait until", client, s.waitMany},
		{get, v1 + "/jobs/{uuid}", "", client, s.withFrames(s.inspect)},
		{get, v1 + "/jobs/{uuid}/status", "", client, withID(s.jobStatus)},
		{get, v1 + "/jobs/{uuid}/reply", "wait", client, withID(s.reply)},
		{get, v1 + "/jobs/{uuid}/raw", "wait", client, withID(s.rawReply)},
		{get, v1 + "/jobs/{uuid}/frames/{part}/{index}", "", client, s.withFrames(s.downloadFrame)},
		{post, v1 + "/jobs/{uuid}/cancel", "", client, withID(s.cancelOne)},
		{http.MethodDelete, v1 + "/jobs/{uuid}", "", client, withID(s.closeOne)},
		// By a filter, these two need an operator.
		{post, v1 + "/bulk/cancel", bulk, client, s.cancelMany},
		{post, v1 + "/bulk/close", bulk, client, s.closeMany},

		{get, v1 + "/status", "service", operator, s.status},
		{get, v1 + "/throughput", "service span", operator, s.throughput},
		{get, v1 + "/workers", "", operator, s.listWorkers},
		{get, v1 + "/periodic", "", operator, s.listPeriodic},
		{post, v1 + "/periodic/run", "name", operator, s.runPeriodic},
		{get, v1 + "/jobs/{uuid}/graph", "", operator, withID(s.graph)},
		{post, v1 + "/services/pause", "service", operator, s.setPaused(true)},
		{post, v1 + "/services/resume", "service", operator, s.setPaused(false)},
		{get, v1 + "/jobs", filterParameters + " limit order", operator, s.list},
		{get, v1 + "/failures", filterParameters, operator, s.failures},
		{post, v1 + "/jobs/{uuid}/retry", "", operator, withID(s.retryOne)},
		{post, v1 + "/bulk/retry", bulk, operator, s.retryMany},
	}...)
}

// dashboardRoutes are public: the page asks for the token and sends it with its calls.
func dashboardRoutes() []route {
	routes := []route{{http.MethodGet, "/{$}", "", public, serveFile("dashboard/index.html")}}
	names, _ := fs.Glob(files, "dashboard/*") // it fails only on a bad pattern
	for _, name := range names {
		if !strings.HasSuffix(name, ".html") {
			routes = append(routes, route{http.MethodGet, "/" + name, "", public, serveFile(name)})
		}
	}
	return routes
}

// contentTypes does not come from the system, whose table may call scripts plain text.
var contentTypes = map[string]string{
	"html": "text/html; charset=utf-8",
	"css":  "text/css; charset=utf-8",
	"js":   "text/javascript; charset=utf-8",
	"svg":  "image/svg+xml",
	"yaml": "application/yaml",
}

func serveFile(name string) func(*call) error {
	_, extension, _ := strings.Cut(name, ".")
	return func(c *call) error {
		content, err := files.ReadFile(name)
		if err != nil {
			return err
		}
		return c.send(http.StatusOK, contentTypes[extension], content)
	}
}

func (s *Server) handler() http.Handler {
	routes := s.routes()
	missing := "nothing is here; " + api.Prefix + "/openapi.yaml lists what there is"
	if s.config.Store == nil {
		missing = "this is a broker alone, which has only /healthz, /readyz and /metrics; ask a titanic serve about jobs"
	} else {
		routes = append(routes, dashboardRoutes()...)
	}
	mux := http.NewServeMux()
	methods := map[string][]string{}
	for _, r := range routes {
		mux.Handle(r.method+" "+r.path, s.endpoint(r))
		methods[r.path] = append(methods[r.path], r.method)
	}
	for path, allowed := range methods {
		allow := strings.Join(slices.Sorted(slices.Values(allowed)), ", ")
		mux.Handle(path, s.endpoint(route{serve: func(c *call) error {
			c.w.Header().Set("Allow", allow)
			return refuse(api.CodeMethod, "this path does not take that method; use %s", allow)
		}}))
	}
	mux.Handle("/", s.endpoint(route{serve: func(*call) error { return refuse(api.CodeNotFound, "%s", missing) }}))
	return mux
}

func (s *Server) endpoint(route route) http.Handler {
	timeout := workTimeout
	if strings.Contains(route.parameters, "wait") || route.needs == worker {
		timeout += wire.MaxWait
	}
	if route.method == http.MethodPost {
		timeout += readTimeout
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		ctx, cancel := context.WithTimeout(r.Context(), timeout)
		defer cancel()
		setSafeHeaders(w.Header())
		c := &call{w: w, r: r, ctx: ctx}
		if err := s.serve(route, c); err != nil {
			s.fail(c, err)
		}
	})
}

func (s *Server) serve(route route, c *call) error {
	if err := s.access.checkHostAndOrigin(c.r); err != nil {
		return err
	}
	if route.needs == public {
		return route.serve(c)
	}
	if err := s.access.authorize(c.r, route.needs); err != nil {
		return err
	}
	if route.needs != worker && s.stopping.Err() != nil {
		return refuse(api.CodeStopping, "the server is stopping, and did nothing; try another, or again shortly")
	}
	if err := c.parseQuery(strings.Fields(route.parameters)); err != nil {
		return err
	}
	if route.needs == worker || c.query.Has("wait") {
		return s.access.whileAuthorized(c, route.needs, route.serve)
	}
	return route.serve(c)
}

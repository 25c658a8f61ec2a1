package jobs

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptrace"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/titanic/titanic/internal/client/apiclient"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/internal/wire/api"
)

const (
	defaultServer = "http://127.0.0.1:5580"
	// downloadTimeout is how long an answer may take once it has begun.
	downloadTimeout = 2 * time.Minute
	// maxPresized bounds the memory taken on the word of a Content-Length.
	maxPresized = 16 << 20
)

var errSilent = errors.New("no answer came in time")

// httpTransport calls the HTTP API of the server that last answered.
type httpTransport struct {
	servers []string
	current atomic.Int64 // in servers
	header  http.Header
	pool    *http.Transport
}

func newHTTPTransport(config Config) (*httpTransport, error) {
	if err := apiclient.CheckToken("the Config's Token", config.Token); err != nil {
		return nil, err
	}
	t := &httpTransport{header: http.Header{"Content-Type": {"application/json"}}, pool: apiclient.NewTransport(config.TLS.Clone())}
	t.pool.MaxIdleConnsPerHost, t.pool.DisableCompression = 2*maxHeldWaits, true
	t.pool.WriteBufferSize, t.pool.ReadBufferSize = 32<<10, 16<<10
	if config.Token != "" {
		t.header.Set("Authorization", "Bearer "+config.Token)
	}
	if len(config.Servers) == 0 {
		config.Servers = []string{defaultServer}
	}
	for i, server := range config.Servers {
		u, err := url.Parse(server)
		switch {
		case err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Host == "":
			return nil, fmt.Errorf("server %d is not a URL such as %s; for a tcp:// endpoint, set the Config's ZeroMQ", i+1, defaultServer)
		case u.User != nil || u.RawQuery != "" || u.Fragment != "":
			return nil, fmt.Errorf("the URL of %s has a user or a query; leave them out, and put a token in the Config's Token", u.Host)
		case config.TLS != nil && u.Scheme == "http":
			return nil, fmt.Errorf("the Config has TLS, but %s would be reached without; write https://", u)
		}
		t.servers = append(t.servers, strings.TrimRight(u.String(), "/"))
	}
	return t, nil
}

func (t *httpTransport) close() { t.pool.CloseIdleConnections() }

// call tries each server once, until one answers. A nil body makes it a GET.
func (t *httpTransport) call(ctx context.Context, path string, body []byte, hold time.Duration) ([]byte, error) {
	var causes []error
	misconfigured := true
	for first, i := t.current.Load(), int64(0); i < int64(len(t.servers)) && ctx.Err() == nil; i++ {
		at, began := (first+i)%int64(len(t.servers)), time.Now()
		answer, err := t.callServer(ctx, t.servers[at], path, body, hold)
		unavailable, ok := errors.AsType[*unavailableError](err)
		if !ok {
			return answer, err
		}
		// A caller that gives up says nothing of the server, unless the answer was overdue.
		if ctx.Err() == nil || time.Since(began) > hold+time.Second {
			t.current.CompareAndSwap(at, (at+1)%int64(len(t.servers)))
		}
		causes, misconfigured = append(causes, fmt.Errorf("%s: %w", t.servers[at], unavailable.cause)), misconfigured && unavailable.misconfigured
	}
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	return nil, &unavailableError{errors.Join(causes...), misconfigured}
}

func (t *httpTransport) callServer(ctx context.Context, server, path string, body []byte, hold time.Duration) ([]byte, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	timer := time.AfterFunc(tryTimeout(hold, int64(len(body))), func() { cancel(errSilent) })
	defer timer.Stop()
	method := http.MethodPost
	if body == nil {
		method = http.MethodGet
	}
	request, err := http.NewRequestWithContext(ctx, method, server+api.Prefix+path, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	request.Header = t.header
	// This follows no redirect, which would turn a POST into a GET.
	response, err := t.pool.RoundTrip(request)
	if err != nil {
		return nil, unreachable(err)
	}
	defer func() { _ = response.Body.Close() }()
	timer.Reset(downloadTimeout)
	answer := bytes.NewBuffer(make([]byte, 0, min(max(response.ContentLength, 0), maxPresized)+bytes.MinRead))
	if _, err := io.Copy(answer, response.Body); err != nil {
		return nil, unreachable(err)
	}
	if response.StatusCode/100 != 2 || !strings.HasPrefix(response.Header.Get("Content-Type"), "application/json") {
		return nil, readRefusal(response, answer.Bytes())
	}
	return answer.Bytes(), nil
}

func unreachable(err error) error {
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	_, plain := errors.AsType[tls.RecordHeaderError](err)
	switch {
	case untrusted:
		return &unavailableError{fmt.Errorf("%w; put its certificate in the Config's TLS.RootCAs, and call it by a name that the certificate has", err), true}
	case errors.Is(err, apiclient.ErrZeroMQ):
		return &unavailableError{fmt.Errorf("%w; give the server's HTTP address, such as %s", apiclient.ErrZeroMQ, defaultServer), true}
	case plain:
		return &unavailableError{errors.New("it has no TLS; write http://"), true}
	}
	return &unavailableError{cause: fmt.Errorf("%w; is titanic serve running there?", err)}
}

func readRefusal(response *http.Response, body []byte) error {
	var refusal api.Error
	switch status := response.StatusCode; {
	case json.Unmarshal(body, &refusal) == nil && refusal.Code != "":
		if refusal.Code == api.CodeUnauthorized {
			refusal.Message = "the token is missing or wrong; set the Config's Token to one that the server was started with"
		}
		return refusalError(refusal.Code, refusal.Message)
	case bytes.Contains(body, []byte("HTTP request to an HTTPS server")):
		return &unavailableError{errors.New("it wants TLS; write https://"), true}
	case status == http.StatusRequestEntityTooLarge:
		return &Error{CodeTooLarge, "a proxy refused the request for its size; raise its limit, or send less"}
	case status >= 500 || status == http.StatusRequestTimeout || status == http.StatusTooManyRequests:
		return &unavailableError{cause: fmt.Errorf("a proxy answered %q", response.Status)}
	}
	return &unavailableError{fmt.Errorf("the answer %q is not from Titanic's API; check the URL", response.Status), true}
}

func callJSON[T any](ctx context.Context, t *httpTransport, path string, body []byte, hold time.Duration) (answer T, err error) {
	text, err := t.call(ctx, path, body, hold)
	if err != nil {
		return answer, err
	}
	if err := json.Unmarshal(text, &answer); err != nil {
		return answer, fmt.Errorf("cannot read the server's answer: %w", err)
	}
	return answer, nil
}

func (t *httpTransport) submit(ctx context.Context, submissions []wire.Submission) ([]receipt, error) {
	size := 0
	for i := range submissions {
		for _, frames := range submissions[i].Bodies {
			size += len(frames[0]) + jobOverhead
		}
	}
	body := append(make([]byte, 0, size+size/3+256), `{"submissions":[`...)
	for i := range submissions {
		var err error
		if body, err = submissions[i].AppendJSON(body); err != nil {
			return nil, invalid("%v", err)
		}
		body = append(body, ',')
	}
	answer, err := callJSON[api.Receipts](ctx, t, "/batch", append(body[:len(body)-1], "]}"...), 0)
	if err != nil {
		return nil, err
	}
	receipts := make([]receipt, len(answer.Receipts))
	for i, r := range answer.Receipts {
		if receipts[i].ids = r.IDs; r.Error != nil {
			receipts[i].err = refusalError(r.Error.Code, r.Error.Message)
		}
	}
	return receipts, checkCount(len(receipts), len(submissions))
}

func (t *httpTransport) submitFlow(ctx context.Context, flow []byte) ([]ID, error) {
	answer, err := callJSON[api.Receipt](ctx, t, "/flows", flow, 0)
	return answer.IDs, err
}

func selection(ids []ID) []byte {
	list, _ := wire.NewIDList(ids...).MarshalJSON() // it cannot fail
	return fmt.Appendf(nil, `{"uuids":%s}`, list)
}

func (t *httpTransport) wait(ctx context.Context, ids []ID, hold time.Duration) (results []Result, err error) {
	answer, err := callJSON[api.Results](ctx, t, "/wait?until=all&wait="+hold.String(), selection(ids), hold)
	if err != nil {
		return nil, err
	}
	for i := range answer.Jobs {
		job := &answer.Jobs[i]
		result := Result{ID: job.ID}
		for _, frame := range job.Reply {
			result.Frames = append(result.Frames, frame.Bytes())
		}
		if job.State != StateDone {
			result.Err = &FailedError{job.ID, job.LastError}
		}
		results = append(results, result)
	}
	for _, id := range answer.Unknown {
		results = append(results, Result{ID: id, Err: ErrUnknown})
	}
	return results, nil
}

func (t *httpTransport) status(ctx context.Context, id ID) (Status, error) {
	return callJSON[Status](ctx, t, "/jobs/"+id.String()+"/status", nil, 0)
}

func (t *httpTransport) cancel(ctx context.Context, id ID) error {
	_, err := t.call(ctx, "/jobs/"+id.String()+"/cancel", []byte{}, 0)
	return err
}

func (t *httpTransport) closeJobs(ctx context.Context, ids []ID) error {
	_, err := t.call(ctx, "/bulk/close", selection(ids), 0)
	return err
}

func (t *httpTransport) work(ctx, hurry context.Context, request wire.WorkRequest) (wire.WorkResponse, error) {
	if hurry.Done() != nil {
		var release func()
		ctx, release = halfCloseAfter(ctx, hurry)
		defer release()
	}
	answer, err := t.call(ctx, "/work", request.AppendJSON(make([]byte, 0, 256+128*len(request.Outcomes))), request.Wait)
	if err != nil {
		return wire.WorkResponse{}, err
	}
	return wire.ParseWorkResponse(answer)
}

// halfCloseAfter has a request's connection send its end once hurry has ended. The
// server then ends the wait and keeps its jobs, or has already sent them and they can
// still be read. After a full close they would be lost until their leases end.
func halfCloseAfter(ctx, hurry context.Context) (_ context.Context, release func()) {
	var mu sync.Mutex
	var stops []func() bool
	trace := &httptrace.ClientTrace{GotConn: func(got httptrace.GotConnInfo) {
		if conn, ok := got.Conn.(interface{ CloseWrite() error }); ok {
			mu.Lock()
			defer mu.Unlock()
			stops = append(stops, context.AfterFunc(hurry, func() { _ = conn.CloseWrite() }))
		}
	}}
	return httptrace.WithClientTrace(ctx, trace), func() {
		mu.Lock()
		defer mu.Unlock()
		for _, stop := range stops {
			stop()
		}
	}
}

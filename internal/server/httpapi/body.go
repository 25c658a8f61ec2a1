package httpapi

import (
	"bytes"
	"errors"
	"io"
	"net/http"
	"sync"

	"golang.org/x/sync/semaphore"

	"github.com/titanic/titanic/internal/wire"
)

// smallBody is the size up to which the bound on connections is bound enough.
// Such a request, as a lease's renewal is, never waits behind a large one.
const smallBody = 16 << 10

// bodyBudget bounds one kind of request body, each and all together.
type bodyBudget struct {
	each     int64
	all      *semaphore.Weighted
	tooLarge string // the remedy
}

func newBodyBudget(each int64, remedy string) bodyBudget {
	return bodyBudget{each, semaphore.NewWeighted(2 * each), remedy}
}

// body reads the request's body, which counts against the budget until release.
// That may be called more than once.
func (c *call) body(budget bodyBudget) (body []byte, release func(), err error) {
	size, source := c.r.ContentLength, http.MaxBytesReader(c.w, c.r.Body, budget.each)
	if size > budget.each {
		return nil, nil, budget.refusal()
	}
	weight := size
	if size < 0 { // Only reading tells whether a chunked body is small.
		if body, err = io.ReadAll(io.LimitReader(source, smallBody+1)); len(body) > smallBody {
			weight = budget.each
		}
	}
	release = func() {}
	if err == nil && weight > smallBody {
		if release, err = c.acquire(budget.all, weight, "too many large requests are arriving, and nothing was stored"); err != nil {
			return nil, nil, err
		}
		release = sync.OnceFunc(release)
	}
	switch {
	case size >= 0:
		body = make([]byte, size)
		_, err = io.ReadFull(source, body)
	case err == nil && weight > smallBody:
		body, err = io.ReadAll(io.MultiReader(bytes.NewReader(body), source))
	}
	if err == nil {
		return body, release, nil
	}
	release()
	if _, over := errors.AsType[*http.MaxBytesError](err); over {
		return nil, nil, budget.refusal()
	}
	return nil, nil, invalid("cannot read the request's body: %v; send it whole within %v", err, readTimeout)
}

func (b bodyBudget) refusal() error {
	return refuse(wire.CodeTooLarge, "the request's body is over the limit of %d bytes; %s", b.each, b.tooLarge)
}

package jobs

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/titanic/titanic/curve"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/mdp"
)

// ZeroMQ is what a [Client] needs of an *mdpclient.Client. It is an interface so
// that only programs which use ZeroMQ link it.
type ZeroMQ interface {
	CallOnce(ctx context.Context, timeout time.Duration, service string, body ...[]byte) ([][]byte, error)
}

const (
	// maxZeroMQHold is short because a request that a dying server took is lost in
	// silence, and because nothing can end a wait for jobs without risk to them.
	maxZeroMQHold = 2 * time.Second
	// maxZeroMQCalls bounds the messages under way for what is one request over HTTP.
	maxZeroMQCalls = 32
)

// zeromqTransport calls the titanic.* services through a broker.
type zeromqTransport struct{ client ZeroMQ }

var errPending = errors.New("the job has not ended")

func (zeromqTransport) close() {}

// call returns the frames after a 200.
func (t zeromqTransport) call(ctx context.Context, service string, hold time.Duration, body ...[]byte) ([][]byte, error) {
	answer, err := t.client.CallOnce(ctx, tryTimeout(hold, mdp.Size(body)), service, body...)
	switch {
	case err != nil:
		return nil, &unavailableError{err, errors.Is(err, curve.ErrRefused)}
	case len(answer) == 0:
	case string(answer[0]) == wire.StatusOK:
		return answer[1:], nil
	case string(answer[0]) == wire.StatusPending:
		return nil, errPending
	case len(answer) == 3:
		return nil, refusalError(wire.Code(answer[1]), string(answer[2]))
	case string(answer[0]) == wire.StatusUnknown:
		return nil, ErrUnknown
	}
	return nil, fmt.Errorf("the answer of %s is not Titanic's: %.32q", service, answer[:min(len(answer), 3)])
}

// callForOne returns the one frame after a 200.
func (t zeromqTransport) callForOne(ctx context.Context, service string, hold time.Duration, body []byte) ([]byte, error) {
	answer, err := t.call(ctx, service, hold, body)
	if err = cmp.Or(err, checkCount(len(answer), 1)); err != nil {
		return nil, err
	}
	return answer[0], nil
}

func (t zeromqTransport) callForIDs(ctx context.Context, service string, body ...[]byte) ([]ID, error) {
	answer, err := t.call(ctx, service, 0, body...)
	if err != nil {
		return nil, err
	}
	ids := make([]ID, len(answer))
	for i, frame := range answer {
		if err := ids[i].UnmarshalText(frame); err != nil {
			return nil, fmt.Errorf("the answer of %s: %w", service, err)
		}
	}
	return ids, nil
}

// forEach calls f with 0 to n-1, some at a time, and starts no more after an error.
func forEach(n int, f func(i int) error) error {
	if n == 1 {
		return f(0)
	}
	var next atomic.Int64
	var running sync.WaitGroup
	errs := make([]error, min(n, maxZeroMQCalls))
	for caller := range errs {
		running.Go(func() {
			for i := int(next.Add(1)) - 1; i < n; i = int(next.Add(1)) - 1 {
				if errs[caller] = f(i); errs[caller] != nil {
					next.Store(int64(n))
				}
			}
		})
	}
	running.Wait()
	return cmp.Or(errs...)
}

func (t zeromqTransport) submit(ctx context.Context, submissions []wire.Submission) ([]receipt, error) {
	receipts := make([]receipt, len(submissions))
	err := forEach(len(submissions), func(i int) error {
		s, r := &submissions[i], &receipts[i]
		options, err := s.Options.MarshalJSON()
		if err != nil {
			r.err = invalid("%v", err)
			return nil
		}
		service, frames := wire.ServiceBatch, [][]byte{options, []byte(s.Service)}
		if len(s.Bodies) == 1 {
			service = wire.ServiceSubmit
		}
		for _, body := range s.Bodies {
			frames = append(frames, body...)
		}
		if r.ids, r.err = t.callForIDs(ctx, service, frames...); codeOf(r.err) == "" {
			return r.err
		}
		return nil
	})
	return receipts, err
}

func (t zeromqTransport) submitFlow(ctx context.Context, flow []byte) ([]ID, error) {
	return t.callForIDs(ctx, wire.ServiceFlow, flow)
}

func (t zeromqTransport) wait(ctx context.Context, ids []ID, hold time.Duration) (results []Result, err error) {
	var mu sync.Mutex
	end := time.Now().Add(min(hold, maxZeroMQHold))
	err = forEach(len(ids), func(i int) error {
		result, left := Result{ID: ids[i]}, max(time.Until(end), 0)
		result.Frames, result.Err = t.call(ctx, wire.ServiceWait, left, []byte(ids[i].String()), strconv.AppendInt(nil, left.Milliseconds(), 10))
		switch refusal, _ := errors.AsType[*Error](result.Err); {
		case errors.Is(result.Err, errPending):
			return nil
		case refusal != nil && refusal.Code == Code(wire.CodeFailed):
			result.Err = &FailedError{ids[i], refusal.Message}
		case result.Err != nil && !errors.Is(result.Err, ErrUnknown):
			return result.Err
		}
		mu.Lock()
		defer mu.Unlock()
		results = append(results, result)
		return nil
	})
	return results, err
}

func (t zeromqTransport) status(ctx context.Context, id ID) (status Status, err error) {
	answer, err := t.callForOne(ctx, wire.ServiceStatus, 0, []byte(id.String()))
	if err == nil {
		err = json.Unmarshal(answer, &status)
	}
	return status, err
}

func (t zeromqTransport) cancel(ctx context.Context, id ID) error {
	_, err := t.call(ctx, wire.ServiceCancel, 0, []byte(id.String()))
	return err
}

func (t zeromqTransport) closeJobs(ctx context.Context, ids []ID) error {
	return forEach(len(ids), func(i int) error {
		_, err := t.call(ctx, wire.ServiceClose, 0, []byte(ids[i].String()))
		return err
	})
}

func (t zeromqTransport) work(ctx, _ context.Context, request wire.WorkRequest) (wire.WorkResponse, error) {
	if request.Take > 0 {
		request.Wait = min(request.Wait, maxZeroMQHold)
	}
	answer, err := t.callForOne(ctx, wire.ServiceWork, request.Wait, request.AppendJSON(nil))
	if err != nil {
		return wire.WorkResponse{}, err
	}
	return wire.ParseWorkResponse(answer)
}

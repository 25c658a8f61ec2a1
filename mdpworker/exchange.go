package mdpworker

import (
	"context"
	"errors"
	"fmt"

	"github.com/titanic/titanic/internal/client/leaseholder"
	"github.com/titanic/titanic/internal/client/mdpconn"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/internal/wire"
)

// exchange calls titanic.work through the best broker, on connections that it
// opens when first needed. All but work runs on the loop.
type exchange struct {
	loop     *socket.Loop
	selector *brokerSelector
	pools    map[*mdpconn.Probe]*mdpconn.Pool[*call]
	calls    map[*call]struct{} // under way
}

type call struct {
	broker *mdpconn.Probe
	conn   *mdpconn.PoolConn[*call]
	done   chan struct{}
	answer [][]byte
	err    error
}

// work is a leaseholder.Work.
func (e *exchange) work(ctx context.Context, request wire.WorkRequest) (wire.WorkResponse, error) {
	c, body := &call{done: make(chan struct{})}, request.AppendJSON(nil)
	e.loop.Post(func() { e.send(c, body) })
	select {
	case <-c.done:
	case <-ctx.Done():
		e.loop.Post(func() { e.abandon(c, ctx.Err()) })
		return wire.WorkResponse{}, ctx.Err()
	}
	switch {
	case c.err != nil:
		return wire.WorkResponse{}, c.err
	case len(c.answer) == 2 && string(c.answer[0]) == wire.StatusOK:
		return wire.ParseWorkResponse(c.answer[1])
	case len(c.answer) == 3:
		return wire.WorkResponse{}, &wire.Error{Code: wire.Code(c.answer[1]), Text: string(c.answer[2])}
	}
	return wire.WorkResponse{}, fmt.Errorf("the answer of %s is not Titanic's: %.32q", wire.ServiceWork, c.answer[:min(len(c.answer), 3)])
}

func (e *exchange) send(c *call, body []byte) {
	index, ok := e.selector.best()
	if !ok {
		e.end(c, errors.New("no broker is connected"))
		return
	}
	c.broker = e.selector.prober.Brokers[index]
	if e.pools[c.broker] == nil {
		e.pools[c.broker] = mdpconn.NewPool(e.loop, mdpconn.PoolConfig[*call]{Config: c.broker.Config, MaxIdle: leaseholder.MaxCalls,
			OnReply: func(c *call, answer [][]byte, _ bool) {
				c.answer = answer
				e.end(c, nil)
			}})
	}
	var err error
	if c.conn, err = e.pools[c.broker].Send(c, wire.ServiceWork, [][]byte{body}); err != nil {
		e.end(c, err)
		return
	}
	e.calls[c] = struct{}{}
}

// onBrokerChange ends the calls through brokers that have gone.
func (e *exchange) onBrokerChange() {
	for c := range e.calls {
		if !c.broker.Up() {
			e.abandon(c, fmt.Errorf("%s: %w", c.broker.Endpoint, mdpconn.ErrLost))
		}
	}
	for broker, pool := range e.pools {
		if !broker.Up() {
			pool.CloseUnused()
		}
	}
}

func (e *exchange) abandon(c *call, cause error) {
	if _, underWay := e.calls[c]; underWay {
		c.conn.Close()
		e.end(c, cause)
	}
}

func (e *exchange) end(c *call, err error) {
	delete(e.calls, c)
	c.err = err
	close(c.done)
}

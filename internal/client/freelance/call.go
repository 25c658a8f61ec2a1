package freelance

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/mdp"
)

// A server hangs up on a frame far over its size limit, and would do so for
// ever. Servers take at least suspectSize, so smaller requests are not the cause.
const (
	suspectSize = 1 << 20
	maxHangUps  = 3
)

// call is one request. Until done is closed it belongs to the loop.
type call struct {
	id        uint64
	frames    [][]byte // control, service, body...
	broadcast bool

	holders  []*server // have the request on their present connection
	refusers []*server // answered 500
	refusal  [][]byte
	hangUps  int
	noServer *socket.Timer // runs while no live server has the request

	done  chan struct{}
	reply [][]byte
	err   error
}

// repeatable reports whether several servers may act on a request.
func repeatable(service string, body [][]byte) bool {
	switch service {
	case wire.ServiceRequest:
		return false
	case wire.ServiceSubmit, wire.ServiceBatch:
		var options struct{ Key string }
		return len(body) > 0 && json.Unmarshal(body[0], &options) == nil && options.Key != ""
	}
	return true
}

func (c *Client) start(k *call) {
	c.serial++
	k.id, k.frames[0] = c.serial, strconv.AppendUint(nil, c.serial, 10)
	k.noServer = c.loop.NewTimer(func() { c.giveUp(k) })
	c.calls[k.id] = k
	c.assign(k)
}

// assignAll follows any change in a server's state.
func (c *Client) assignAll() {
	for _, id := range slices.Sorted(maps.Keys(c.calls)) {
		c.assign(c.calls[id])
	}
}

// assign sees to it that a live server has the request, or that the call ends.
func (c *Client) assign(k *call) {
	served := slices.ContainsFunc(k.holders, func(s *server) bool { return s.alive })
	mayAppear := false // a server may yet turn out to be there
	for _, s := range c.order {
		mayAppear = mayAppear || s.untried
		if served && !k.broadcast || mayAppear && c.config.Strategy == TryInTurn {
			break
		}
		if s.alive && !slices.Contains(k.holders, s) && !slices.Contains(k.refusers, s) && s.socket.Send(k.frames) == nil {
			k.holders, served = append(k.holders, s), true
		}
	}
	switch {
	case served:
		k.noServer.Stop()
	case k.refusal != nil && !mayAppear, !slices.ContainsFunc(c.servers, func(s *server) bool { return !s.refusesKey() }):
		c.giveUp(k)
	case !k.noServer.Active():
		k.noServer.Reset(c.config.Timeout)
	}
}

func (c *Client) onReply(from *server, m socket.Message) {
	id, err := strconv.ParseUint(string(m.Frames[0]), 10, 64)
	k, reply := c.calls[id], m.Frames[1:]
	switch {
	case err != nil || k == nil: // answered by another server, or given up
	case m.Truncated:
		c.finish(k, nil, fmt.Errorf("the reply from %s has over %d frames", from.endpoint, socket.MaxFrames))
	case bytes.HasPrefix(reply[0], []byte("500")):
		k.release(from)
		k.refusers, k.refusal = append(k.refusers, from), reply
		c.assign(k)
	default:
		if c.config.Strategy != TryInTurn {
			c.move(from, 0)
		}
		c.finish(k, reply, nil)
	}
}

// release reports whether s had the request.
func (k *call) release(s *server) bool {
	before := len(k.holders)
	k.holders = slices.DeleteFunc(k.holders, func(holder *server) bool { return holder == s })
	return len(k.holders) < before
}

// forgetRequestsTo follows the end of a connection, and blames it on the
// largest request that was out, if that is large.
func (c *Client) forgetRequestsTo(s *server) {
	var suspect *call
	largest := int64(suspectSize)
	for _, k := range c.calls {
		if size := mdp.Size(k.frames); k.release(s) && size > largest {
			suspect, largest = k, size
		}
	}
	if suspect == nil {
		return
	}
	if suspect.hangUps++; suspect.hangUps >= maxHangUps {
		c.finish(suspect, nil, fmt.Errorf("%s keeps hanging up on a request of %d bytes; send less, or raise the server's --max-size",
			s.endpoint, largest))
	}
}

func (c *Client) giveUp(k *call) {
	if k.refusal != nil {
		c.finish(k, k.refusal, nil)
		return
	}
	reasons := make([]string, len(c.servers))
	for i, s := range c.servers {
		switch {
		case s.refusesKey():
			c.finish(k, nil, s.refusal)
			return
		case s.problem != nil:
			reasons[i] = fmt.Sprintf("%s (%v)", s.endpoint, s.problem)
		case s.connected:
			reasons[i] = s.endpoint + " (it is connected but does not answer pings)"
		default:
			reasons[i] = s.endpoint
		}
	}
	c.finish(k, nil, fmt.Errorf("%w at %s; check that titanic serve runs with that --freelance", ErrNoServer, strings.Join(reasons, ", ")))
}

func (c *Client) finish(k *call, reply [][]byte, err error) {
	if c.calls[k.id] == nil {
		return
	}
	delete(c.calls, k.id)
	k.noServer.Stop()
	k.reply, k.err = reply, err
	close(k.done)
}

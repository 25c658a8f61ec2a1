package routing

import "github.com/titanic/titanic/internal/transport/link"

// Partial takes part of a busy worker's reply. It goes to an origin that streams,
// and is otherwise kept to be joined with the rest.
func (ws *WorkerSet) Partial(w *Worker, body [][]byte, truncated bool) {
	r, rt := w.request, ws.router
	w.replying = true
	switch {
	case !truncated && r.Stream != nil:
		r.PassPartial(body)
	case truncated || !w.parts.Add(body, rt.MaxMessage):
		// The origin hears now, as the parts may never end. The worker stays busy,
		// with a request that has no listener.
		w.parts = link.Parts{}
		w.request = &Request{Origin: Unheeded{}, Stream: func(*Request, [][]byte) {}, Sender: FromServer, Address: r.Address, service: r.service}
		rt.Fail(r, link.ReplyTooLarge)
	}
}

// PassPartial gives a partial reply to an origin that streams.
func (r *Request) PassPartial(body [][]byte) {
	if r.streamed = true; !r.abandoned {
		r.Stream(r, body)
	}
}

// PassReply gives the origin the final reply, unless it has missed a part: what it
// has would then look complete.
func (r *Request) PassReply(body [][]byte) {
	if !r.streamed || !r.abandoned {
		r.Origin.Replied(r, body)
	}
}

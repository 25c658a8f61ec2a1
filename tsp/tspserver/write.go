package tspserver

import (
	"context"
	"encoding/hex"
	"slices"
	"sync"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/server/admission"
	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/store"
)

type submitRequest struct {
	submission store.Submission
	reply      replyFunc
}

// jobRequest asks for a change to one job.
type jobRequest struct {
	id    uuid.UUID
	reply replyFunc
}

func (s *Server) handleRequest(body [][]byte, reply replyFunc) {
	if len(body) == 0 {
		reply(admission.Invalid("send a service name and then the job's frames").Frames())
		return
	}
	s.admit(body[0], wire.Options{}, [][][]byte{body[1:]}, reply)
}

func (s *Server) handleSubmit(body [][]byte, reply replyFunc) {
	if options, ok := readOptions(body, reply); ok {
		s.admit(body[1], options, [][][]byte{body[2:]}, reply)
	}
}

func (s *Server) handleBatch(body [][]byte, reply replyFunc) {
	if options, ok := readOptions(body, reply); ok {
		jobs := slices.AppendSeq(make([][][]byte, 0, len(body)-2), slices.Chunk(body[2:], 1))
		s.admit(body[1], options, jobs, reply)
	}
}

// readOptions refuses a request that does not start with options and a service.
func readOptions(body [][]byte, reply replyFunc) (options wire.Options, ok bool) {
	if len(body) < 2 {
		reply(admission.Invalid("send the options (an empty frame for none), a service name and then the body").Frames())
		return options, false
	}
	if err := options.UnmarshalJSON(body[0]); err != nil {
		reply(admission.Invalid(err.Error()).Frames())
		return options, false
	}
	return options, true
}

func (s *Server) admit(service []byte, options wire.Options, jobs [][][]byte, reply replyFunc) {
	submission, err := s.config.Rules.Admit(string(service), options, jobs...)
	if err != nil {
		reply(s.refuse(err))
		return
	}
	s.outstanding++
	s.submits.add(submitRequest{submission, reply})
}

func (s *Server) store(ctx context.Context, submits []submitRequest) {
	submissions := make([]store.Submission, len(submits))
	for i := range submits {
		submissions[i] = submits[i].submission
	}
	receipts := s.config.Store.Submit(ctx, submissions)
	s.loop.Post(func() {
		for i, receipt := range receipts {
			submits[i].reply(s.answerTo(receipt))
		}
		s.answered(len(submits))
	})
}

// flowRequest is read off the loop, as it may be long.
type flowRequest struct {
	frame []byte
	reply replyFunc
}

func (s *Server) handleFlow(body [][]byte, reply replyFunc) {
	if len(body) != 1 {
		reply(admission.Invalid("send the flow as one frame of JSON").Frames())
		return
	}
	s.outstanding++
	s.flows.add(flowRequest{body[0], reply})
}

func (s *Server) storeFlows(ctx context.Context, requests []flowRequest) {
	var storing sync.WaitGroup
	for _, r := range requests {
		storing.Go(func() {
			receipt := s.storeFlow(ctx, r.frame)
			s.loop.Post(func() {
				r.reply(s.answerTo(receipt))
				s.answered(1)
			})
		})
	}
	storing.Wait()
}

func (s *Server) storeFlow(ctx context.Context, frame []byte) store.Receipt {
	flow, err := wire.ParseFlow(frame)
	if err != nil {
		return store.Receipt{Err: err}
	}
	admitted, err := s.config.Rules.AdmitFlow(flow)
	if err != nil {
		return store.Receipt{Err: err}
	}
	return s.wide.SubmitFlow(ctx, admitted)
}

func (s *Server) answerTo(receipt store.Receipt) [][]byte {
	if receipt.Err != nil {
		return s.refuse(receipt.Err)
	}
	return accepted(receipt.IDs)
}

func accepted(ids []uuid.UUID) [][]byte {
	const digits = 32
	frames := append(make([][]byte, 0, 1+len(ids)), statusOK)
	text := make([]byte, digits*len(ids))
	for i := range ids {
		frame := text[digits*i : digits*(i+1)]
		hex.Encode(frame, ids[i][:])
		frames = append(frames, frame)
	}
	return frames
}

// handleWrite returns the handler of a service that changes one job.
func (s *Server) handleWrite(requests *queue[jobRequest], ifMalformed []byte) link.Handler {
	return func(body [][]byte, reply replyFunc) {
		id, ok := readID(body)
		if !ok {
			reply([][]byte{ifMalformed})
			return
		}
		s.outstanding++
		requests.add(jobRequest{id, reply})
	}
}

func idsOf(requests []jobRequest) []uuid.UUID {
	ids := make([]uuid.UUID, len(requests))
	for i, r := range requests {
		ids[i] = r.id
	}
	return ids
}

// handleCancel refuses further frames, lest a client think that it has cancelled several jobs.
func (s *Server) handleCancel(body [][]byte, reply replyFunc) {
	if len(body) > 1 {
		reply(admission.Invalid("send one UUID in each request; no job was cancelled").Frames())
		return
	}
	s.handleWrite(s.cancels, statusUnknown)(body, reply)
}

func (s *Server) cancel(ctx context.Context, cancels []jobRequest) {
	found, err := s.wide.Cancel(ctx, idsOf(cancels))
	s.loop.Post(func() {
		for i, c := range cancels {
			switch {
			case err != nil:
				c.reply(s.refuse(err))
			case found[i]:
				c.reply([][]byte{statusOK})
			default:
				c.reply([][]byte{statusUnknown})
			}
		}
		s.answered(len(cancels))
	})
}

func (s *Server) forget(ctx context.Context, closes []jobRequest) {
	err := s.config.Store.Forget(ctx, idsOf(closes))
	s.loop.Post(func() {
		answer := [][]byte{statusOK}
		if err != nil {
			answer = s.refuse(err)[:1] // 9/TSP allows titanic.close one frame
		}
		for _, c := range closes {
			c.reply(answer)
		}
		s.answered(len(closes))
	})
}

package tspserver

import (
	"context"
	"encoding/json"
	"errors"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/server/admission"
	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/store"
)

type lookUpFunc func(context.Context, uuid.UUID) ([][]byte, error)

// read asks the store about one job off the loop, and replies on it.
type read struct {
	id     uuid.UUID
	lookUp lookUpFunc
	reply  replyFunc
}

func readID(body [][]byte) (uuid.UUID, bool) {
	const longest = 36
	if len(body) == 0 || len(body[0]) > longest {
		return uuid.Nil, false
	}
	id, err := wire.ParseID(string(body[0]))
	return uuid.UUID(id), err == nil
}

// handleRead returns the handler of a service that looks one job up.
func (s *Server) handleRead(lookUp lookUpFunc) link.Handler {
	return func(body [][]byte, reply replyFunc) {
		id, ok := readID(body)
		if !ok {
			reply([][]byte{statusUnknown})
			return
		}
		s.outstanding++
		s.reads.add(read{id, lookUp, reply})
	}
}

func (s *Server) read(ctx context.Context, reads []read) {
	for _, r := range reads {
		answer, err := r.lookUp(ctx, r.id)
		s.loop.Post(func() {
			if errors.Is(err, store.ErrNotFound) {
				answer = [][]byte{statusUnknown}
			} else if err != nil {
				answer = s.refuse(err)
			}
			r.reply(answer)
			s.answered(1)
		})
	}
}

func (s *Server) lookUpReply(ctx context.Context, id uuid.UUID) ([][]byte, error) {
	job, reply, err := s.config.Store.Reply(ctx, id)
	switch {
	case err != nil:
		return nil, err
	case job.State == store.Done:
		return append([][]byte{statusOK}, reply...), nil
	case job.State == store.Failed:
		return nil, &wire.Error{Code: wire.CodeFailed, Text: job.LastError}
	}
	return [][]byte{statusPending}, nil
}

func (s *Server) lookUpStatus(ctx context.Context, id uuid.UUID) ([][]byte, error) {
	job, err := s.config.Store.Job(ctx, id)
	if err != nil {
		return nil, err
	}
	detail := storage.Detail{Job: job}
	if (job.Blocked || job.Awaited > 0) && s.wide != nil { // most jobs need no second read
		if detail, err = s.wide.Inspect(ctx, id); err != nil {
			return nil, err
		}
	}
	status := admission.DetailStatus(detail)
	status.NoWorker = status.State == wire.StatePending && s.config.NoWorker != nil && s.config.NoWorker(ctx, job.Service)
	frame, err := json.Marshal(status)
	return [][]byte{statusOK, frame}, err
}

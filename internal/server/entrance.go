package server

import (
	"context"
	"time"

	"github.com/titanic/titanic/store"
)

// entrance is the store as its submitters see it, so that a new job has the
// same effects whether it came by MDP, by HTTP or from a schedule.
type entrance struct {
	store.Store
	t *titanic
}

func (t *titanic) entrance() entrance { return entrance{t.store, t} }

func (e entrance) Submit(ctx context.Context, submissions []store.Submission) []store.Receipt {
	type line struct {
		service  string
		priority int
	}
	var due []line
	receipts := e.Store.Submit(ctx, submissions)
	for i, receipt := range receipts {
		if len(receipt.IDs) == 0 || receipt.Repeated {
			continue
		}
		s := &submissions[i]
		e.t.metrics.Submitted(s.Service, len(receipt.IDs))
		if s.Delay > 0 || !s.RunAt.IsZero() && s.RunAt.After(time.Now()) {
			continue
		}
		if l := (line{s.Service, s.Priority}); len(due) == 0 || due[len(due)-1] != l {
			due = append(due, l)
		}
	}
	if len(due) > 0 {
		e.t.loop.Post(func() {
			for _, l := range due {
				e.t.dispatcher.MakeWay(l.service, l.priority)
			}
		})
	}
	return receipts
}

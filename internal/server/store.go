package server

import (
	"context"
	"time"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/store"
	"github.com/titanic/titanic/store/postgres"
)

func (j *jobServer) openStore(ctx context.Context) (err error) {
	s := j.settings
	options := store.Options{Log: j.Log, OnCommit: j.metrics.Committed}
	if s.Postgres != "" {
		j.store, err = postgres.Open(ctx, s.Postgres, options)
	} else {
		j.store, err = store.Open(ctx, s.Data, options)
	}
	if err != nil {
		return err
	}
	j.store.SetQuotas(quotasOf(&s))
	j.cleanUp = append(j.cleanUp, func() {
		if err := j.store.Close(); err != nil {
			j.Log.Error("cannot close the store", "error", err)
		}
	})
	return nil
}

// serveInbox has PostgreSQL's titanic.submit() follow this server's rules.
func (j *jobServer) serveInbox() {
	if database, ok := j.store.(*postgres.Store); ok {
		database.ServeInbox(storage.Inbox{MaxSize: j.rules.MaxSize, Admit: j.rules.AdmitFrame, Stored: notifyingStore{j.store, j}.stored})
	}
}

// notifyingStore tells the metrics and the dispatcher of new jobs. Every submitter
// uses it, so a job has the same effects whether it came by MDP, HTTP or a schedule.
type notifyingStore struct {
	storage.Store
	server *jobServer
}

func (n notifyingStore) Submit(ctx context.Context, submissions []store.Submission) []store.Receipt {
	receipts := n.Store.Submit(ctx, submissions)
	n.stored(submissions, receipts)
	return receipts
}

func (n notifyingStore) stored(submissions []store.Submission, receipts []store.Receipt) {
	var due []queueKey
	for i, receipt := range receipts {
		n.noteRefusals(receipt.Err, submissions[i:i+1]...)
		if len(receipt.IDs) > 0 && !receipt.Repeated {
			due = n.count(due, &submissions[i])
		}
	}
	n.makeWay(due)
}

func (n notifyingStore) SubmitFlow(ctx context.Context, flow storage.Flow) store.Receipt {
	var due []queueKey
	receipt := n.Store.SubmitFlow(ctx, flow)
	n.noteRefusals(receipt.Err, flow.Jobs...)
	if len(receipt.IDs) > 0 && !receipt.Repeated {
		for i := range flow.Jobs {
			due = n.count(due, &flow.Jobs[i])
		}
	}
	n.makeWay(due)
	return receipt
}

// queueKey is what decides a job's place among the pending ones.
type queueKey struct {
	service, group string
	priority       int
}

// count counts a stored submission, and adds its place to due if it may run at once.
func (n notifyingStore) count(due []queueKey, s *store.Submission) []queueKey {
	n.server.metrics.Submitted(s.Service, len(s.Bodies))
	key := queueKey{s.Service, s.Group, s.Priority}
	waits := s.Delay > 0 || len(s.After) > 0 || !s.RunAt.IsZero() && s.RunAt.After(time.Now())
	if waits || len(due) > 0 && due[len(due)-1] == key {
		return due
	}
	return append(due, key)
}

func (n notifyingStore) makeWay(due []queueKey) {
	if len(due) == 0 {
		return
	}
	n.server.loop.Post(func() {
		for _, key := range due {
			n.server.dispatcher.MakeWay(key.service, key.priority)
			n.server.dispatcher.MakeWayForGroup(key.service, key.group)
		}
	})
}

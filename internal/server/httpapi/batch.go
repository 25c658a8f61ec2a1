package httpapi

import (
	"cmp"
	"net/http"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/internal/wire/api"
	"github.com/titanic/titanic/store"
)

// submitBatch stores independent submissions together, and answers each.
func (s *Server) submitBatch(c *call) error {
	body, release, err := c.body(s.submitBodies)
	if err != nil {
		return err
	}
	defer release()
	batch, err := wire.ParseBatch(body)
	if err != nil {
		return err
	}
	key, service := c.idempotencyKey(), c.query.Get("service")
	if key != "" && len(batch) > 1 {
		return invalid(`one Idempotency-Key cannot stand for several submissions; give each the option "key"`)
	}
	receipts := make([]api.Receipt, len(batch))
	admitted := make([]store.Submission, 0, len(batch))
	for i := range batch {
		entry := &batch[i]
		if entry.Err != nil {
			receipts[i].Error = refusalOf(entry.Err)
			continue
		}
		entry.Options.Key = cmp.Or(entry.Options.Key, key)
		submission, err := s.config.Rules.Admit(cmp.Or(entry.Service, service), entry.Options, entry.Bodies...)
		if err != nil {
			receipts[i].Error = refusalOf(err)
			continue
		}
		admitted = append(admitted, submission)
	}
	if len(admitted) > 0 {
		s.fillReceipts(c, receipts, s.config.Store.Submit(c.ctx, admitted))
	}
	release()
	return c.json(http.StatusOK, api.Receipts{Receipts: receipts})
}

// fillReceipts gives the store's answers, in order, to the entries that were not refused before.
func (s *Server) fillReceipts(c *call, receipts []api.Receipt, stored []store.Receipt) {
	logged := false
	for i := range receipts {
		receipt := &receipts[i]
		if receipt.Error != nil {
			continue
		}
		if err := stored[0].Err; err == nil {
			receipt.IDs, receipt.Repeated = wireIDs(stored[0].IDs), stored[0].Repeated
		} else if receipt.Error = refusalOf(err); receipt.Error.Code == wire.CodeStorage && !logged {
			s.logFault(c, err)
			logged = true
		}
		stored = stored[1:]
	}
}

func wireIDs(ids []uuid.UUID) []wire.ID {
	converted := make([]wire.ID, len(ids))
	for i, id := range ids {
		converted[i] = wire.ID(id)
	}
	return converted
}

// submitFlow stores jobs of several services, all or none.
func (s *Server) submitFlow(c *call) error {
	body, release, err := c.body(s.submitBodies)
	if err != nil {
		return err
	}
	defer release()
	flow, err := wire.ParseFlow(body)
	if err != nil {
		return err
	}
	flow.Key = cmp.Or(flow.Key, c.idempotencyKey())
	admitted, err := s.config.Rules.AdmitFlow(flow)
	if err != nil {
		return err
	}
	receipt := s.config.Store.SubmitFlow(c.ctx, admitted)
	if receipt.Err != nil {
		return receipt.Err
	}
	release()
	return c.json(http.StatusCreated, api.Receipt{IDs: wireIDs(receipt.IDs), Repeated: receipt.Repeated})
}

package tsp

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/wire"
)

// Submit stores a job, and returns once the server has synced it to disk.
//
// Its own retries never store a job twice, except on a plain 9/TSP server.
// After an error other than a refusal the job may or may not be stored: to
// submit again safely, use SubmitWith and a Key.
func (c *Client) Submit(ctx context.Context, service string, body ...[]byte) (ID, error) {
	return c.SubmitWith(ctx, service, Options{}, body...)
}

// SubmitWith is Submit with options. A plain 9/TSP server takes none: it gets
// no job, and the error is ErrNoExtensions.
func (c *Client) SubmitWith(ctx context.Context, service string, options Options, body ...[]byte) (ID, error) {
	switch {
	case len(body) == 0:
		return ID{}, &Error{Code: CodeInvalid, Text: "the job has no body; give at least one frame, which may be empty"}
	case len(body) > MaxFrames:
		return ID{}, &Error{Code: CodeTooLarge, Text: fmt.Sprintf("the job has over %d frames; join some", MaxFrames)}
	}
	kind, err := c.serverKindFor(ctx, service, options)
	switch {
	case err != nil:
		return ID{}, err
	case !kind.extended:
		return c.submitPlain(ctx, kind, service, body)
	case options == Options{} && len(body) == 1 && len(body[0]) <= maxMergedJob:
		return c.submitMerged(ctx, service, body[0])
	}
	return c.submitAlone(ctx, service, options, body)
}

// SubmitBatch stores up to MaxBatch jobs of one frame each, all or none, and
// returns their IDs in order. A Key covers the whole batch.
//
// A plain 9/TSP server gets them one by one, and an error then comes with the
// IDs of those stored so far.
func (c *Client) SubmitBatch(ctx context.Context, service string, options Options, jobs [][]byte) ([]ID, error) {
	switch {
	case len(jobs) == 0:
		return nil, nil
	case len(jobs) > MaxBatch:
		return nil, &Error{Code: CodeTooLarge, Text: fmt.Sprintf("the batch has over %d jobs; split it", MaxBatch)}
	}
	kind, err := c.serverKindFor(ctx, service, options)
	if err != nil {
		return nil, err
	}
	if kind.extended {
		return c.submitKeyed(ctx, request{service: ServiceBatch, body: jobs}, service, options)
	}
	var ids []ID
	for _, job := range jobs {
		id, err := c.submitPlain(ctx, kind, service, [][]byte{job})
		if err != nil {
			return ids, err
		}
		ids = append(ids, id)
	}
	return ids, nil
}

// SubmitFlow stores jobs of any services, all or none, and returns their IDs in
// order. Its own retries never store them twice; give the flow a Key to make
// yours as safe.
func (c *Client) SubmitFlow(ctx context.Context, flow Flow) ([]ID, error) {
	if _, err := wire.ResolveFlow(flow); err != nil {
		return nil, err
	}
	if err := c.needExtensions(ctx, "submit a flow"); err != nil {
		return nil, err
	}
	var err error
	if flow.Key, err = keyOrNew(flow.Key); err != nil {
		return nil, err
	}
	frame, err := flow.MarshalJSON()
	if err != nil {
		return nil, &Error{Code: CodeInvalid, Text: err.Error()}
	}
	frames, err := c.askIfOffered(ctx, request{service: ServiceFlow, body: [][]byte{frame}})
	if err != nil {
		return nil, err
	}
	return readIDs(frames, len(flow.Jobs))
}

// serverKindFor checks a submission, and finds how the server takes it.
func (c *Client) serverKindFor(ctx context.Context, service string, options Options) (*serverKind, error) {
	if err := errors.Join(CheckService(service), options.Check()); err != nil {
		return nil, &Error{Code: CodeInvalid, Text: err.Error()}
	}
	if options == (Options{}) {
		return c.serverKind(ctx)
	}
	return extendedServer, c.needExtensions(ctx, "submit with options")
}

func (c *Client) submitAlone(ctx context.Context, service string, options Options, body [][]byte) (ID, error) {
	ids, err := c.submitKeyed(ctx, request{service: ServiceSubmit, body: body}, service, options)
	if err != nil {
		return ID{}, err
	}
	return ids[0], nil
}

// submitKeyed puts the options and the service before r's body, and sends it.
func (c *Client) submitKeyed(ctx context.Context, r request, service string, options Options) ([]ID, error) {
	var err error
	if options.Key, err = keyOrNew(options.Key); err != nil {
		return nil, err
	}
	header, err := options.MarshalJSON()
	if err != nil {
		return nil, &Error{Code: CodeInvalid, Text: err.Error()}
	}
	jobs := 1
	if r.service == ServiceBatch {
		jobs = len(r.body)
	}
	r.body = append([][]byte{header, []byte(service)}, r.body...)
	frames, err := c.ask(ctx, r)
	if refusal, ok := errors.AsType[*Error](err); ok && refusesOptionsAsOld(refusal) {
		return nil, fmt.Errorf("%w; upgrade it, or do without: %w", ErrOldServer, err)
	} else if err != nil {
		return nil, err
	}
	return readIDs(frames, jobs)
}

// refusesOptionsAsOld knows the texts by which a server refuses options, or a
// length of them, that this client has checked and a later version takes.
func refusesOptionsAsOld(refusal *Error) bool {
	return refusal.Code == CodeInvalid && (strings.HasPrefix(refusal.Text, "unknown option ") || strings.HasPrefix(refusal.Text, "the options have "))
}

// keyOrNew makes a key for a call that has none, so that its retries store nothing twice.
func keyOrNew(key string) (string, error) {
	if key != "" {
		return key, nil
	}
	// Keys in order of time go to the end of the server's index.
	id, err := uuid.NewV7()
	if err != nil {
		return "", fmt.Errorf("make a key: %w", err)
	}
	return ID(id).String(), nil
}

// submitPlain sends a job again only to a server that has just answered: every
// copy left in a broker's queue becomes a job later.
func (c *Client) submitPlain(ctx context.Context, kind *serverKind, service string, body [][]byte) (ID, error) {
	frames, err := c.ask(ctx, request{
		service: ServiceRequest, body: append([][]byte{[]byte(service)}, body...),
		beforeRetry: func() error {
			_, err := c.redetect(ctx)
			return err
		},
	})
	if err != nil {
		return ID{}, err
	}
	ids, err := readIDs(frames, 1)
	if err != nil {
		return ID{}, err
	}
	if style, ok := uuidFormatOf(frames[0]); ok {
		kind.uuidFormat.Store(&style)
	}
	return ids[0], nil
}

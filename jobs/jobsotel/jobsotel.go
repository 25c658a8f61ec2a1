// Package jobsotel traces jobs with OpenTelemetry. A submit gets a producer span, whose
// context travels in the job's meta. Each attempt gets a consumer span below it.
//
//	client, err := jobs.NewClient(jobs.Config{Middleware: []jobs.Middleware{jobsotel.Middleware(jobsotel.Config{})}})
package jobsotel

import (
	"context"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/trace"

	"github.com/titanic/titanic/internal/client/leaseholder"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/jobs"
)

// Config describes the middleware. The zero value is ready.
type Config struct {
	// TracerProvider defaults to the global one.
	TracerProvider trace.TracerProvider
	// Propagator defaults to W3C Trace Context, which is the meta "traceparent".
	Propagator propagation.TextMapPropagator
}

// The keys follow OpenTelemetry's conventions for messaging.
const (
	systemKey      attribute.Key = "messaging.system"
	operationKey   attribute.Key = "messaging.operation.type"
	destinationKey attribute.Key = "messaging.destination.name"
	idKey          attribute.Key = "messaging.message.id"
	countKey       attribute.Key = "messaging.batch.message_count"
	attemptKey     attribute.Key = "messaging.titanic.attempt"
	outcomeKey     attribute.Key = "messaging.titanic.outcome"
)

type tracing struct {
	tracer     trace.Tracer
	propagator propagation.TextMapPropagator
}

// Middleware traces a client's submits and its workers' attempts.
func Middleware(config Config) jobs.Middleware {
	if config.TracerProvider == nil {
		config.TracerProvider = otel.GetTracerProvider()
	}
	if config.Propagator == nil {
		config.Propagator = propagation.TraceContext{}
	}
	t := tracing{config.TracerProvider.Tracer("github.com/titanic/titanic/jobs/jobsotel"), config.Propagator}
	return jobs.Middleware{Submit: t.submit, Handle: t.handle}
}

func (t tracing) submit(next jobs.SubmitFunc) jobs.SubmitFunc {
	return func(ctx context.Context, submissions []jobs.Submission) ([]jobs.ID, error) {
		name, attributes := "send flow", []attribute.KeyValue{systemKey.String("titanic"), operationKey.String("send")}
		if len(submissions) == 1 {
			name, attributes = "send "+submissions[0].Service, append(attributes, destinationKey.String(submissions[0].Service))
		}
		ctx, span := t.tracer.Start(ctx, name, trace.WithSpanKind(trace.SpanKindProducer), trace.WithAttributes(attributes...))
		defer span.End()
		for i := range submissions {
			t.propagator.Inject(ctx, propagation.MapCarrier(submissions[i].Meta))
		}
		ids, err := next(ctx, submissions)
		switch {
		case err != nil:
			fail(span, err)
		case len(ids) == 1:
			span.SetAttributes(idKey.String(ids[0].String()))
		default:
			span.SetAttributes(countKey.Int(len(ids)))
		}
		return ids, err
	}
}

func (t tracing) handle(next jobs.Handler) jobs.Handler {
	return func(ctx context.Context, job *jobs.Job) ([]byte, error) {
		// A job with no trace starts one, whatever span Run's context has.
		ctx = t.propagator.Extract(trace.ContextWithSpanContext(ctx, trace.SpanContext{}), propagation.MapCarrier(job.Meta))
		ctx, span := t.tracer.Start(ctx, "process "+job.Service, trace.WithSpanKind(trace.SpanKindConsumer), trace.WithAttributes(
			systemKey.String("titanic"), operationKey.String("process"), destinationKey.String(job.Service),
			idKey.String(job.ID.String()), attemptKey.Int(job.Attempt)))
		defer span.End()
		returned := false
		defer func() {
			if !returned {
				span.SetStatus(codes.Error, "the handler panicked")
			}
		}()
		reply, err := next(ctx, job)
		returned = true
		kind := leaseholder.Outcome(nil, err).Kind
		if span.SetAttributes(outcomeKey.String(string(kind))); err != nil && kind != wire.OutcomeSnooze {
			fail(span, err)
		}
		return reply, err
	}
}

func fail(span trace.Span, err error) {
	span.RecordError(err)
	span.SetStatus(codes.Error, err.Error())
}

package jobsotel_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	sdk "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"

	"github.com/titanic/titanic/internal/testing/servertest"
	"github.com/titanic/titanic/jobs"
	"github.com/titanic/titanic/jobs/jobsotel"
)

func ExampleMiddleware() {
	server, stopServer := servertest.Example()
	defer stopServer()
	recorder := tracetest.NewSpanRecorder()
	provider := sdk.NewTracerProvider(sdk.WithSpanProcessor(recorder))

	tracing := jobsotel.Middleware(jobsotel.Config{TracerProvider: provider})
	client, err := jobs.NewClient(jobs.Config{Servers: []string{server.URL}, Middleware: []jobs.Middleware{tracing}})
	servertest.Must(err)
	defer client.Close()

	ctx, checkout := provider.Tracer("shop").Start(context.Background(), "checkout")
	_, err = client.Submit(ctx, "mail", nil)
	servertest.Must(err)
	checkout.End()

	running, stop := context.WithCancel(context.Background())
	defer stop()
	worker := jobs.NewWorker(client, jobs.WorkerConfig{})
	worker.Handle("mail", func(_ context.Context, job *jobs.Job) ([]byte, error) {
		if job.Attempt == 1 {
			return nil, jobs.RetryAfter(0, errors.New("the relay is busy"))
		}
		stop()
		return nil, nil
	})
	servertest.Must(worker.Run(running))

	spans := recorder.Ended()
	for _, span := range spans {
		if parent := slices.IndexFunc(spans, func(other sdk.ReadOnlySpan) bool { return other.SpanContext().SpanID() == span.Parent().SpanID() }); parent >= 0 {
			fmt.Println(strings.TrimSpace(spans[parent].Name() + " > " + span.Name() + " " + span.Status().Description))
		}
	}
	// Output:
	// checkout > send mail
	// send mail > process mail the relay is busy
	// send mail > process mail
}

// Package jobs submits jobs to Titanic and runs them. It is pure Go.
//
//	var Upper = jobs.Define[string, string]("upper")
//
//	client, err := jobs.Dial("http://127.0.0.1:5580")
//	id, err := Upper.Submit(ctx, client, "hello", jobs.MaxAttempts(5))
//	reply, err := Upper.Wait(ctx, client, id)
//
//	worker := jobs.NewWorker(client, jobs.WorkerConfig{Concurrency: 8})
//	Upper.Handle(worker, func(ctx context.Context, job *jobs.Job, text string) (string, error) {
//		return strings.ToUpper(text), nil
//	})
//	err = worker.Run(ctx)
//
// A [Service] gives jobs types, and carries them as JSON. [Client.Submit] and
// [Worker.Handle] take plain bytes. A job runs at least once, so a handler should
// bear being repeated.
//
// Package jobstest runs a handler with no server, and package jobsotel carries
// OpenTelemetry traces from submitters to handlers.
package jobs

// Driver lets the scenarios of package libraries use package jobs.
package main

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"log"
	"os"
	"sync"
	"time"

	"github.com/titanic/titanic/jobs"
)

type seconds float64

func (s seconds) duration() time.Duration { return time.Duration(float64(s) * float64(time.Second)) }

type config struct {
	Servers, Services []string
	Token, CA         string
	RetryFor          seconds `json:"retry_for"`
	Lease, Grace      seconds
	Concurrency       int
}

// output is an answer or an event.
type output struct {
	ID      int    `json:"id,omitzero"`
	Error   string `json:"error,omitzero"`
	Message string `json:"message,omitzero"`

	UUIDs     []jobs.ID  `json:"uuids,omitzero"`
	Reply     []byte     `json:"reply,omitzero"`
	State     jobs.State `json:"state,omitzero"`
	Attempts  int        `json:"attempts,omitzero"`
	LastError string     `json:"last_error,omitzero"`
	Progress  string     `json:"progress,omitzero"`
	Sum       int        `json:"sum,omitzero"`

	Event   string  `json:"event,omitzero"`
	UUID    jobs.ID `json:"uuid,omitzero"`
	Attempt int     `json:"attempt,omitzero"`
	Reason  string  `json:"reason,omitzero"`
}

type (
	terms struct {
		A int `json:"a"`
		B int `json:"b"`
	}
	total struct {
		Sum int `json:"sum"`
	}
)

var add = jobs.Define[terms, total]("add")

func main() {
	if len(os.Args) != 3 {
		log.Fatal("usage: driver client|worker JSON")
	}
	var c config
	must(json.Unmarshal([]byte(os.Args[2]), &c))
	settings := jobs.Config{Servers: c.Servers, Token: c.Token, RetryFor: c.RetryFor.duration()}
	if c.CA != "" {
		certificates, err := os.ReadFile(c.CA)
		must(err)
		settings.TLS = &tls.Config{RootCAs: x509.NewCertPool()}
		settings.TLS.RootCAs.AppendCertsFromPEM(certificates)
	}
	client, err := jobs.NewClient(settings)
	must(err)
	if os.Args[1] == "client" {
		answerRequests(client)
	} else if err := work(client, c); err != nil {
		emit(output{Event: "error", Error: errorType(err), Message: err.Error()})
		os.Exit(1)
	}
}

func must(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

var printing sync.Mutex

func emit(o output) {
	printing.Lock()
	defer printing.Unlock()
	must(json.NewEncoder(os.Stdout).Encode(o))
}

func errorType(err error) string {
	refusal, refused := errors.AsType[*jobs.Error](err)
	switch _, failed := errors.AsType[*jobs.FailedError](err); {
	case failed:
		return "failed"
	case errors.Is(err, context.DeadlineExceeded):
		return "timeout"
	case errors.Is(err, jobs.ErrUnknown):
		return "unknown"
	case errors.Is(err, jobs.ErrUnavailable):
		return "unavailable"
	case refused:
		return string(refusal.Code)
	}
	return "untyped"
}

// Package tsptest calls the titanic.* services frame by frame, as a stock client would.
package tsptest

import (
	"encoding/json"
	"slices"
	"strconv"
	"testing"

	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/wire"
)

// Client fails its test on a reply that it does not expect. Call is its transport.
type Client struct {
	*testing.T
	Call func(service string, body ...string) []string
}

// Want fails the test unless got has these frames.
func (c Client) Want(got []string, want ...string) {
	c.Helper()
	if !slices.Equal(got, want) {
		c.Fatalf("got %.100q, want %.100q", got, want)
	}
}

// WantRefusal fails the test unless got is this refusal, and returns its text.
func (c Client) WantRefusal(got []string, status string, code wire.Code) string {
	c.Helper()
	if len(got) != 3 || got[0] != status || got[1] != string(code) || got[2] == "" {
		c.Fatalf("got %.100q, want %s %s and a text", got, status, code)
	}
	return got[2]
}

// success returns the frames after a 200, and fails the test unless there are count of them.
func (c Client) success(reply []string, count int) []string {
	c.Helper()
	if len(reply) != count+1 || reply[0] != "200" {
		c.Fatalf("got %.100q, want 200 and %d more frames", reply, count)
	}
	return reply[1:]
}

// Accepted returns the UUID from the reply to a submit.
func (c Client) Accepted(reply []string) string {
	c.Helper()
	return c.success(reply, 1)[0]
}

// Request stores a job by titanic.request.
func (c Client) Request(service string, body ...string) string {
	c.Helper()
	return c.Accepted(c.Call(wire.ServiceRequest, append([]string{service}, body...)...))
}

// Submit stores a job for the service "s".
func (c Client) Submit(options string, body ...string) string {
	c.Helper()
	return c.Accepted(c.Call(wire.ServiceSubmit, append([]string{options, "s"}, body...)...))
}

// Numbers returns "0", "1" and so on.
func Numbers(count int) (texts []string) {
	for n := range count {
		texts = append(texts, strconv.Itoa(n))
	}
	return texts
}

// Batch stores jobs whose bodies are the numbers up to count.
func (c Client) Batch(service string, count int) []string {
	c.Helper()
	return c.success(c.Call(wire.ServiceBatch, append([]string{"", service}, Numbers(count)...)...), count)
}

// Outcome waits for a job to end, and returns what titanic.wait said.
func (c Client) Outcome(id string) (reply []string) {
	c.Helper()
	testkit.Until(c, "the job's outcome", func() bool {
		reply = c.Call(wire.ServiceWait, id, "1000")
		return reply[0] != "300"
	})
	return reply
}

// Collect checks the replies to a batch that was echoed.
func (c Client) Collect(ids []string) {
	c.Helper()
	for n, id := range ids {
		c.Want(c.Outcome(id), "200", strconv.Itoa(n))
	}
}

// Status asks titanic.status.
func (c Client) Status(id string) (status wire.Status) {
	c.Helper()
	reply := c.success(c.Call(wire.ServiceStatus, id), 1)
	testkit.Must(c, json.Unmarshal([]byte(reply[0]), &status))
	return status
}

package tsp_test

import (
	"errors"
	"flag"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/client/workerpool"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/tsp"
)

// TestMain runs more tests at once than there are cores, as most only wait.
func TestMain(m *testing.M) {
	check(flag.Set("test.parallel", "8"))
	m.Run()
}

func codeOf(err error) tsp.Code {
	if refusal, ok := errors.AsType[*tsp.Error](err); ok {
		return refusal.Code
	}
	return ""
}

func wantReply(t *testing.T, client *tsp.Client, id tsp.ID, want ...string) {
	t.Helper()
	if frames, err := client.Wait(testkit.Context(t), id); err != nil || !slices.Equal(testkit.Strings(frames), want) {
		t.Fatalf("got %q, %v; want %q", frames, err, want)
	}
}

func serve(t *testing.T, endpoint string, services map[string]link.Handler) (loop *socket.Loop, stop func()) {
	return testkit.Loop(t, func(loop *socket.Loop) {
		for name, handler := range services {
			_, err := workerpool.Start(loop, workerpool.Config{Endpoint: endpoint, Service: name, Max: 256}, handler)
			testkit.Must(t, err)
		}
	})
}

// servePlain is a server like the Guide's: it knows a UUID only as it spelt it.
// Each job's reply is its body, from the second time of asking.
func servePlain(t *testing.T, endpoint string, spell func(uuid.UUID) string) (stop func()) {
	jobs, asked := map[string][][]byte{}, map[string]bool{}
	_, stop = serve(t, endpoint, map[string]link.Handler{
		tsp.ServiceRequest: func(body [][]byte, reply func([][]byte)) {
			id := spell(uuid.New())
			jobs[id] = body[1:]
			reply(testkit.Frames("200 OK", id))
		},
		tsp.ServiceReply: func(body [][]byte, reply func([][]byte)) {
			switch id := string(body[0]); {
			case jobs[id] == nil:
				reply(testkit.Frames("400 Unknown"))
			case !asked[id]:
				asked[id] = true
				reply(testkit.Frames("300 Pending"))
			default:
				reply(append(testkit.Frames("200 OK"), jobs[id]...))
			}
		},
		tsp.ServiceClose: func(body [][]byte, reply func([][]byte)) {
			delete(jobs, string(body[0]))
			reply(testkit.Frames("200"))
		},
	})
	return stop
}

// question is a request to a server that the test answers by hand.
type question struct {
	service string
	body    []string
	answer  func(...string)
}

// serveScripted is a server with the extensions. It answers titanic.status itself.
func serveScripted(t *testing.T, endpoint string) <-chan question {
	questions := make(chan question, 1000)
	var loop atomic.Pointer[socket.Loop]
	services := map[string]link.Handler{
		tsp.ServiceStatus: func(_ [][]byte, reply func([][]byte)) { reply(testkit.Frames("400")) },
	}
	for _, name := range []string{tsp.ServiceSubmit, tsp.ServiceBatch, tsp.ServiceWait} {
		services[name] = func(body [][]byte, reply func([][]byte)) {
			questions <- question{name, testkit.Strings(body), func(frames ...string) {
				loop.Load().Post(func() { reply(testkit.Frames(frames...)) })
			}}
		}
	}
	started, _ := serve(t, endpoint, services)
	loop.Store(started)
	return questions
}

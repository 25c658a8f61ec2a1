package freelance_test

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/titanic/titanic/curve"
	"github.com/titanic/titanic/internal/client/freelance"
	"github.com/titanic/titanic/internal/testing/brokertest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/transport/socket"
)

func eachStrategy(t *testing.T, test func(*testing.T, freelance.Strategy)) {
	for name, strategy := range map[string]freelance.Strategy{"live": freelance.UseLive, "in turn": freelance.TryInTurn, "all": freelance.AskAll} {
		t.Run(name, func(t *testing.T) { test(t, strategy) })
	}
}

// server is a Freelance server written from the RFC. It answers with its status,
// its name and the request's body.
type server struct {
	endpoint string
	kill     func()

	status          atomic.Value // string; empty holds the request in held
	frozen          atomic.Bool
	pings, requests atomic.Int64
	held            chan func(status string)
}

func serve(t *testing.T, name, endpoint string, options socket.Options) *server {
	s := &server{held: make(chan func(string), 100)}
	s.status.Store("200")
	_, s.kill = testkit.Loop(t, func(loop *socket.Loop) {
		var router *socket.Socket
		options.Type = socket.Router
		options.OnMessage = func(m socket.Message) {
			if s.frozen.Load() {
				return
			}
			if len(m.Frames) == 2 {
				_ = router.Send([][]byte{m.Frames[0], []byte("PONG")})
				s.pings.Add(1)
				return
			}
			s.requests.Add(1)
			answer := func(status string) {
				loop.Post(func() { _ = router.Send(slices.Concat(m.Frames[:2], testkit.Frames(status, name), m.Frames[3:])) })
			}
			if status := s.status.Load().(string); status != "" {
				answer(status)
			} else {
				s.held <- answer
			}
		}
		var err error
		router, err = loop.Listen(endpoint, options)
		testkit.Must(t, err)
		s.endpoint = router.Endpoint()
	})
	return s
}

func plain(t *testing.T, name string) *server {
	return serve(t, name, testkit.AnyPort, socket.Options{})
}

func connect(t *testing.T, config freelance.Config, servers ...*server) *freelance.Client {
	for _, s := range servers {
		config.Servers = append(config.Servers, s.endpoint)
	}
	config.Timeout, config.Log = cmp.Or(config.Timeout, testkit.Timeout), testkit.Log(t)
	client, err := freelance.New(config)
	testkit.Must(t, err)
	t.Cleanup(func() { testkit.Must(t, client.Close()) })
	return client
}

// begin starts a call, whose reply or error comes as text.
func begin(t *testing.T, client *freelance.Client, service string, body ...string) <-chan string {
	ctx, result := testkit.Context(t), make(chan string, 1)
	go func() {
		reply, err := client.Call(ctx, service, testkit.Frames(body...)...)
		if err != nil {
			result <- err.Error()
		} else {
			result <- strings.Join(testkit.Strings(reply), " ")
		}
	}()
	return result
}

func expect(t *testing.T, result <-chan string, want string) {
	t.Helper()
	testkit.Same(t, testkit.Receive(t, "a reply", result), want)
}

func TestConcurrentCallsGetTheirOwnReplies(t *testing.T) {
	eachStrategy(t, func(t *testing.T, strategy freelance.Strategy) {
		client := connect(t, freelance.Config{Strategy: strategy}, plain(t, "s"), plain(t, "s"))
		var callers sync.WaitGroup
		for i := range 200 {
			callers.Go(func() { expect(t, begin(t, client, "titanic.status", fmt.Sprint(i)), fmt.Sprint("200 s ", i)) })
		}
		callers.Wait()
	})
}

func TestCallMovesWhenItsServerDies(t *testing.T) {
	eachStrategy(t, func(t *testing.T, strategy freelance.Strategy) {
		a, spare := plain(t, "a"), testkit.FreeEndpoint(t)
		a.status.Store("")
		client := connect(t, freelance.Config{Strategy: strategy, Timeout: 6 * time.Second}, a, &server{endpoint: spare})
		result := begin(t, client, "titanic.status")
		testkit.Receive(t, "the request", a.held)
		a.kill()
		serve(t, "b", spare, socket.Options{})
		expect(t, result, "200 b")
	})
}

func TestCallMovesWhenItsServerFreezes(t *testing.T) {
	a, spare := plain(t, "a"), testkit.FreeEndpoint(t)
	client := connect(t, freelance.Config{Timeout: 2 * time.Second}, a, &server{endpoint: spare})
	expect(t, begin(t, client, "titanic.status"), "200 a")
	a.frozen.Store(true)
	result := begin(t, client, "titanic.status")
	serve(t, "b", spare, socket.Options{})
	expect(t, result, "200 b")
}

func TestCallIsResentToARestartedServer(t *testing.T) {
	a := plain(t, "a")
	a.status.Store("")
	result := begin(t, connect(t, freelance.Config{}, a), "titanic.status")
	testkit.Receive(t, "the request", a.held)
	a.kill()
	serve(t, "again", a.endpoint, socket.Options{})
	expect(t, result, "200 again")
}

func TestLongWaitIsNotDeath(t *testing.T) {
	a := plain(t, "a")
	a.status.Store("")
	result := begin(t, connect(t, freelance.Config{Timeout: 1500 * time.Millisecond}, a), "titanic.wait")
	answer := testkit.Receive(t, "the request", a.held)
	testkit.Until(t, "over twice the timeout has passed", func() bool { return a.pings.Load() > 8 })
	answer("200")
	expect(t, result, "200 a")
	testkit.Same(t, a.requests.Load(), 1)
}

func TestSuccessBeatsAStorageFault(t *testing.T) {
	eachStrategy(t, func(t *testing.T, strategy freelance.Strategy) {
		a, b := plain(t, "a"), plain(t, "b")
		client := connect(t, freelance.Config{Strategy: strategy}, a, b)
		a.status.Store("500")
		expect(t, begin(t, client, "titanic.status"), "200 b")
		a.status.Store("200")
		b.status.Store("500")
		expect(t, begin(t, client, "titanic.status"), "200 a")
		a.status.Store("500")
		if got := testkit.Receive(t, "a reply", begin(t, client, "titanic.status")); !strings.HasPrefix(got, "500 ") {
			t.Errorf("with no server well, got %q", got)
		}
	})
}

func TestWhichServerEachStrategyReturnsTo(t *testing.T) {
	for strategy, want := range map[freelance.Strategy]string{freelance.UseLive: "200 b", freelance.TryInTurn: "200 a"} {
		a, b := plain(t, "a"), plain(t, "b")
		client := connect(t, freelance.Config{Strategy: strategy}, a, b)
		a.status.Store("500")
		expect(t, begin(t, client, "titanic.status"), "200 b")
		a.status.Store("200")
		expect(t, begin(t, client, "titanic.status"), want)
	}
}

func TestRetryAfterADeadlineGoesElsewhere(t *testing.T) {
	for _, strategy := range []freelance.Strategy{freelance.UseLive, freelance.TryInTurn} {
		a, b := plain(t, "a"), plain(t, "b")
		client := connect(t, freelance.Config{Strategy: strategy}, a, b)
		b.status.Store("500")
		expect(t, begin(t, client, "titanic.status"), "200 a")
		b.status.Store("200")
		a.status.Store("")
		testkit.Until(t, "a call runs out of time at the first server", func() bool {
			ctx, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
			defer cancel()
			_, err := client.Call(ctx, "titanic.status")
			return err == nil || len(a.held) > 0
		})
		expect(t, begin(t, client, "titanic.status"), "200 b")
	}
}

func TestAskAllAsksAllOnlyWhenThatIsSafe(t *testing.T) {
	a, b := plain(t, "a"), plain(t, "b")
	client := connect(t, freelance.Config{Strategy: freelance.AskAll}, a, b)
	a.status.Store("")
	b.status.Store("")
	result := begin(t, client, "titanic.submit", `{"key":"k"}`)
	testkit.Receive(t, "the request at a", a.held)
	testkit.Receive(t, "the request at b", b.held)("200")
	expect(t, result, `200 b {"key":"k"}`)

	a.status.Store("200")
	b.status.Store("200")
	for _, request := range [][]string{{"titanic.request", "s"}, {"titanic.submit", ""}, {"titanic.batch", `{"priority":1}`}} {
		expect(t, begin(t, client, request[0], request[1]), "200 b "+request[1])
	}
	a.status.Store("")
	begin(t, client, "titanic.status")
	testkit.Receive(t, "the last request", a.held)
	testkit.Same(t, a.requests.Load(), 2) // those that can be repeated
}

func TestNoServer(t *testing.T) {
	endpoint := testkit.FreeEndpoint(t)
	client := connect(t, freelance.Config{Timeout: 200 * time.Millisecond}, &server{endpoint: endpoint})
	_, err := client.Call(testkit.Context(t), "titanic.status")
	testkit.WantIs(t, err, freelance.ErrNoServer)
	testkit.WantError(t, err, endpoint)
}

func TestKeys(t *testing.T) {
	keys := brokertest.NewKeys(t)
	s := serve(t, "s", testkit.AnyPort, socket.Options{Server: keys.Server})
	expect(t, begin(t, connect(t, freelance.Config{Curve: keys.Client}, s), "titanic.status"), "200 s")
	for fault, text := range map[string]string{"unlisted key": "does not allow the key", "wrong server key": "wrong server key", "no key": "requires a key"} {
		_, err := connect(t, freelance.Config{Curve: keys.Refused[fault]}, s).Call(testkit.Context(t), "titanic.status")
		if !errors.Is(err, curve.ErrRefused) || errors.Is(err, freelance.ErrNoServer) || !strings.Contains(err.Error(), text) {
			t.Errorf("got %v, want %q", err, text)
		}
	}
}

func TestRequestThatEndsTheConnectionIsGivenUp(t *testing.T) {
	client := connect(t, freelance.Config{}, serve(t, "s", testkit.AnyPort, socket.Options{MaxSize: 1 << 20}))
	_, err := client.Call(testkit.Context(t), "titanic.request", make([]byte, 2<<20))
	testkit.WantError(t, err, "--max-size")
	expect(t, begin(t, client, "titanic.status"), "200 s")
}

func TestContextAndCloseEndCalls(t *testing.T) {
	a := plain(t, "a")
	a.status.Store("")
	client := connect(t, freelance.Config{}, a)
	ctx, cancel := context.WithCancel(testkit.Context(t))
	go func() {
		<-a.held
		cancel()
	}()
	_, err := client.Call(ctx, "titanic.wait")
	testkit.WantIs(t, err, context.Canceled)
	result := begin(t, client, "titanic.wait")
	testkit.Receive(t, "the request", a.held)
	testkit.Must(t, client.Close())
	expect(t, result, freelance.ErrClosed.Error())
	expect(t, begin(t, client, "titanic.status"), freelance.ErrClosed.Error())
}

func TestBadConfig(t *testing.T) {
	for _, config := range []freelance.Config{{}, {Servers: []string{"5560"}}, {Servers: []string{testkit.FreeEndpoint(t)}, Strategy: 3}} {
		if _, err := freelance.New(config); err == nil {
			t.Errorf("%+v is accepted", config)
		}
	}
}

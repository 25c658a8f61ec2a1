package tsp_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/titanic/titanic/curve"
	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/internal/testing/servertest"
	"github.com/titanic/titanic/tsp"
)

func Example() {
	server, stop := servertest.ExampleWithWorker()
	defer stop()
	ctx := context.Background()

	client, err := tsp.Dial(server.Endpoint)
	check(err)
	defer client.Close()

	id, err := client.Submit(ctx, "upper", []byte("all aboard"))
	check(err)
	reply, err := client.Wait(ctx, id)
	check(err)
	fmt.Printf("%s\n", reply[0])
	check(client.CloseJob(ctx, id))
	// Output: ALL ABOARD
}

// A key makes it safe to submit again, even from another process.
func ExampleClient_SubmitWith_key() {
	client, stop := startClient()
	defer stop()
	ctx := context.Background()

	options := tsp.Options{Key: "order-17"}
	first, err := client.SubmitWith(ctx, "upper", options, []byte("once"))
	check(err)
	again, err := client.SubmitWith(ctx, "upper", options, []byte("once"))
	check(err)
	fmt.Println("same job:", first == again)
	// Output: same job: true
}

// A batch's callback waits for its jobs, and gets their replies.
func ExampleClient_SubmitWith_after() {
	client, stop := startClient()
	defer stop()
	ctx := context.Background()

	parts, err := client.SubmitBatch(ctx, "upper", tsp.Options{}, [][]byte{[]byte("a"), []byte("b")})
	check(err)
	id, err := client.SubmitWith(ctx, "upper", tsp.Options{After: tsp.NewIDList(parts...), Inputs: true}, []byte("all:"))
	check(err)
	reply, err := client.Wait(ctx, id)
	check(err)
	fmt.Printf("%s\n", reply[0])
	// Output: ALL:AB
}

// An account's jobs run one at a time and in order, and take turns with other accounts'.
func ExampleClient_SubmitWith_ordered() {
	client, stop := startClient()
	defer stop()
	ctx := context.Background()

	options := tsp.Options{Group: "account-7", Ordered: new(true), Meta: tsp.NewMeta(map[string]string{"order": "17"})}
	first, err := client.SubmitWith(ctx, "ledger", options, []byte("open"))
	check(err)
	second, err := client.SubmitWith(ctx, "ledger", options, []byte("deposit"))
	check(err)
	status, err := client.Status(ctx, second)
	check(err)
	fmt.Println(status.State, status.BlockedBy == first, status.Meta)
	// Output: scheduled true {"order":"17"}
}

// Events that come before the job starts share it.
func ExampleClient_SubmitWith_gather() {
	client, stop := startClient()
	defer stop()
	ctx := context.Background()

	options := tsp.Options{Coalesce: "user-7", Gather: true, Delay: time.Minute}
	first, err := client.SubmitWith(ctx, "digest", options, []byte("liked"))
	check(err)
	second, err := client.SubmitWith(ctx, "digest", options, []byte("followed"))
	check(err)
	fmt.Println("same job:", first == second)
	// Output: same job: true
}

func ExampleClient_SubmitFlow() {
	client, stop := startClient()
	defer stop()
	ctx := context.Background()

	ids, err := client.SubmitFlow(ctx, tsp.Flow{Key: "report-17", Jobs: []tsp.FlowJob{
		{Name: "a", Service: "upper", Frames: [][]byte{[]byte("x")}},
		{Name: "b", Service: "upper", Frames: [][]byte{[]byte("y")}},
		{Service: "upper", Frames: [][]byte{[]byte("z")}, After: []string{"b", "a"}, Options: tsp.Options{Inputs: true}},
	}})
	check(err)
	reply, err := client.Wait(ctx, ids[2])
	check(err)
	fmt.Printf("%s\n", reply[0])
	// Output: ZYX
}

func ExampleClient_Cancel() {
	client, stop := startClient()
	defer stop()
	ctx := context.Background()

	id, err := client.SubmitWith(ctx, "upper", tsp.Options{Delay: time.Hour}, []byte("never"))
	check(err)
	check(client.Cancel(ctx, id))
	status, err := client.Status(ctx, id)
	check(err)
	fmt.Println(status.State, strings.HasPrefix(status.LastError, "cancelled"))
	// Output: failed true
}

func ExampleClient_SubmitWith_schedule() {
	client, stop := startClient()
	defer stop()
	ctx := context.Background()

	id, err := client.SubmitWith(ctx, "upper", tsp.Options{
		Delay:       time.Hour,
		Priority:    new(5),
		MaxAttempts: 3,
		Keep:        24 * time.Hour,
	}, []byte("later"))
	check(err)
	status, err := client.Status(ctx, id)
	check(err)
	fmt.Println(status.State, "with priority", status.Priority)
	// Output: scheduled with priority 5
}

func ExampleClient_SubmitBatch() {
	client, stop := startClient()
	defer stop()
	ctx := context.Background()

	ids, err := client.SubmitBatch(ctx, "upper", tsp.Options{}, [][]byte{[]byte("port"), []byte("starboard")})
	check(err)
	for _, id := range ids {
		reply, err := client.Wait(ctx, id)
		check(err)
		fmt.Printf("%s\n", reply[0])
	}
	// Output:
	// PORT
	// STARBOARD
}

func ExampleClient_Reply() {
	client, stop := startClient()
	defer stop()
	ctx := context.Background()

	id, err := client.Submit(ctx, "has-no-worker", []byte("hello"))
	check(err)
	_, err = client.Reply(ctx, id)
	fmt.Println("pending:", errors.Is(err, tsp.ErrPending))

	check(client.CloseJob(ctx, id))
	_, err = client.Reply(ctx, id)
	fmt.Println("unknown:", errors.Is(err, tsp.ErrUnknown))
	// Output:
	// pending: true
	// unknown: true
}

func ExampleClient_Wait_failure() {
	client, stop := startClient()
	defer stop()
	ctx := context.Background()

	id, err := client.Submit(ctx, "upper", []byte(""))
	check(err)
	_, err = client.Wait(ctx, id)
	if failure, ok := errors.AsType[*tsp.Error](err); ok && failure.Code == tsp.CodeFailed {
		fmt.Println("failed:", failure.Text)
	}
	// Output: failed: there is no text
}

func ExampleClient_Status() {
	client, stop := startClient()
	defer stop()
	ctx := context.Background()

	id, err := client.Submit(ctx, "upper", []byte("hello"))
	check(err)
	_, err = client.Wait(ctx, id)
	check(err)
	status, err := client.Status(ctx, id)
	check(err)
	fmt.Println(status.Service, status.State, status.Attempts)
	// Output: upper done 1
}

func ExampleDial_failover() {
	primary, stopPrimary := servertest.Example()
	backup, stop := servertest.ExampleWithWorker()
	defer stop()
	stopPrimary()

	client, err := tsp.Dial(primary.Endpoint, backup.Endpoint)
	check(err)
	defer client.Close()
	_, err = client.Submit(context.Background(), "upper", []byte("hello"))
	fmt.Println("stored:", err == nil)
	// Output: stored: true
}

// Servers that run with --freelance need no broker between them and the client.
func ExampleNewClient_freelance() {
	server, stop := servertest.ExampleWithWorker()
	defer stop()
	ctx := context.Background()

	client, err := tsp.NewClient(tsp.Config{Servers: []string{server.Freelance}, Strategy: tsp.AskAll})
	check(err)
	defer client.Close()
	id, err := client.Submit(ctx, "upper", []byte("direct"))
	check(err)
	reply, err := client.Wait(ctx, id)
	check(err)
	fmt.Printf("%s\n", reply[0])
	// Output: DIRECT
}

func ExampleNewClient_curve() {
	newKey := func() curve.SecretKey {
		key, err := curve.NewSecretKey() // a program would use curve.ParseSecretKey
		check(err)
		return key
	}
	serverKey, allowed, stranger := newKey(), newKey(), newKey()
	server, stop := servertest.Example(func(s *config.Settings) {
		s.CurveServer = &curve.Server{Secret: serverKey, Clients: []curve.PublicKey{allowed.Public()}}
	})
	defer stop()

	for _, key := range []curve.SecretKey{allowed, stranger} {
		client, err := tsp.NewClient(tsp.Config{
			Brokers: []string{server.Endpoint},
			Curve:   &curve.Client{Secret: key, Server: serverKey.Public()},
		})
		check(err)
		_, err = client.Submit(context.Background(), "upper", []byte("secret"))
		fmt.Println("stored:", err == nil, "refused:", errors.Is(err, curve.ErrRefused))
		check(client.Close())
	}
	// Output:
	// stored: true refused: false
	// stored: false refused: true
}

// startClient returns a client of a new server, which has a worker of "upper".
func startClient() (client *tsp.Client, stop func()) {
	server, stopServer := servertest.ExampleWithWorker()
	client, err := tsp.Dial(server.Endpoint)
	check(err)
	return client, func() {
		check(client.Close())
		stopServer()
	}
}

var check = servertest.Must

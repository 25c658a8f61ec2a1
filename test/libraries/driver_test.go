package libraries

import (
	"encoding/json"
	"io"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/testing/proc"
	"github.com/titanic/titanic/internal/testing/testkit"
)

// config is a driver's argument; doc.go explains it.
type config struct {
	Servers     []string `json:"servers"`
	Token       string   `json:"token,omitzero"`
	CA          string   `json:"ca,omitzero"`
	RetryFor    float64  `json:"retry_for,omitzero"`
	Services    []string `json:"services,omitzero"`
	Concurrency int      `json:"concurrency,omitzero"`
	Lease       float64  `json:"lease,omitzero"`
	Grace       float64  `json:"grace,omitzero"`
}

// object is a request, or a part of one.
type object = map[string]any

// output is a driver's answer or event.
type output struct {
	ID             int
	Error, Message string

	UUIDs           []string
	Reply           []byte
	State, Progress string
	Attempts, Sum   int
	LastError       string `json:"last_error"`

	Event, UUID, Reason string
	Attempt             int
}

// driver is a running driver, which is killed at the end of the test.
type driver struct {
	t              *testing.T
	cmd            *exec.Cmd
	stdin          io.WriteCloser
	stdout, stderr testkit.Buffer
	exited         chan struct{}
	outputs        []output
	read, lastID   int // bytes of stdout, and requests
}

// client starts a client of the scenario's server, unless c names servers.
func (s *scenario) client(c config) *driver { return s.startDriver("client", c) }

func (s *scenario) worker(c config, services ...string) *driver {
	c.Services = services
	return s.startDriver("worker", c)
}

func (s *scenario) startDriver(role string, c config) *driver {
	if c.Servers == nil {
		c.Servers = []string{s.url}
	}
	argument, err := json.Marshal(c)
	testkit.Must(s.T, err)
	d := &driver{t: s.T, exited: make(chan struct{})}
	d.cmd = exec.CommandContext(s.Context(), s.command[0], append(slices.Clone(s.command[1:]), role, string(argument))...)
	d.cmd.Env, d.cmd.Stdout, d.cmd.Stderr, d.cmd.WaitDelay = proc.EnvWithout("TITANIC_"), &d.stdout, &d.stderr, time.Second
	if c.CA != "" { // the fetch of Node has no other way to trust a certificate
		d.cmd.Env = append(d.cmd.Env, "NODE_EXTRA_CA_CERTS="+c.CA)
	}
	d.stdin, err = d.cmd.StdinPipe()
	testkit.Must(s.T, err)
	testkit.Must(s.T, d.cmd.Start())
	go func() {
		defer close(d.exited)
		_ = d.cmd.Wait() // wantExit reads the status
	}()
	s.Cleanup(func() {
		if <-d.exited; s.Failed() {
			s.Logf("the %s printed:\n%.3000s\nand logged:\n%.4000s", role, &d.stdout, &d.stderr)
		}
	})
	return d
}

// printed returns the lines so far that match.
func (d *driver) printed(matches func(output) bool) (found []output) {
	for line := range strings.Lines(d.stdout.String()[d.read:]) {
		if strings.HasSuffix(line, "\n") {
			var o output
			testkit.Must(d.t, json.Unmarshal([]byte(line), &o))
			d.outputs, d.read = append(d.outputs, o), d.read+len(line)
		}
	}
	for _, o := range d.outputs {
		if matches(o) {
			found = append(found, o)
		}
	}
	return found
}

func (d *driver) await(what string, matches func(output) bool) output {
	d.t.Helper()
	testkit.Until(d.t, what, func() bool {
		select {
		case <-d.exited:
			return true
		default:
			return len(d.printed(matches)) > 0
		}
	})
	found := d.printed(matches)
	if len(found) == 0 {
		d.t.Fatalf("the driver exited before %s", what)
	}
	return found[0]
}

func event(name, uuid string) func(output) bool {
	return func(o output) bool { return o.Event == name && (uuid == "" || o.UUID == uuid) }
}

func (d *driver) awaitEvent(name, uuid string) output {
	d.t.Helper()
	return d.await("the event "+name, event(name, uuid))
}

// starts counts the runs of a job, or of all if uuid is empty.
func (d *driver) starts(uuid string) int { return len(d.printed(event("started", uuid))) }

func (d *driver) signal(signal syscall.Signal) { testkit.Must(d.t, d.cmd.Process.Signal(signal)) }

func (d *driver) wantExit(status int) {
	d.t.Helper()
	testkit.Receive(d.t, "the driver exits", d.exited)
	testkit.Same(d.t, d.cmd.ProcessState.ExitCode(), status)
}

// pending is a request that has been sent.
type pending struct {
	*driver
	id int
	op string
}

func (d *driver) send(op string, request object) pending {
	d.lastID++
	request["id"], request["op"] = d.lastID, op
	testkit.Must(d.t, json.NewEncoder(d.stdin).Encode(request))
	return pending{d, d.lastID, op}
}

// want waits for the answer, and fails the test unless it has this type of error and these texts.
func (p pending) want(errorType string, texts ...string) output {
	p.t.Helper()
	o := p.await("the answer to "+p.op, func(o output) bool { return o.ID == p.id })
	if o.Error != errorType {
		p.t.Fatalf("%s gave the error %q (%s), want %q", p.op, o.Error, o.Message, errorType)
	}
	testkit.WantText(p.t, o.Message, texts...)
	return o
}

func (p pending) ok() output {
	p.t.Helper()
	return p.want("")
}

func job(service, body string, options object) object {
	request := object{"service": service, "body": []byte(body)}
	if options != nil {
		request["options"] = options
	}
	return request
}

func (d *driver) submit(service, body string, options object) (uuid string) {
	d.t.Helper()
	return d.send("submit", job(service, body, options)).ok().UUIDs[0]
}

func (d *driver) about(op, uuid string) pending { return d.send(op, object{"uuid": uuid}) }

func (d *driver) wantReply(uuid, reply string) {
	d.t.Helper()
	if got := string(d.about("wait", uuid).ok().Reply); got != reply {
		d.t.Errorf("the reply is %.100q (%d bytes), want %.100q (%d)", got, len(got), reply, len(reply))
	}
}

package main

import (
	"bufio"
	"bytes"
	"encoding/xml"
	"io"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/testing/bintest"
	"github.com/titanic/titanic/internal/testing/testkit"
)

func TestMain(m *testing.M) { bintest.Main(m) }

func TestTitanicsRowsRun(t *testing.T) {
	s := settings{titanic: bintest.Path(), parent: t.TempDir(), rounds: 1, length: 20 * time.Millisecond, drain: 50, backlog: 200}
	trials, _, err := choose(plan(s), []string{"outside", "merged", "batch", "drain", "wait", "backlog", "groups", "flows"})
	testkit.Must(t, err)
	trials = slices.DeleteFunc(trials, func(t *trial) bool { return !t.ours })
	testkit.Must(t, s.run(t.Context(), trials, t.Output()))
	for _, trial := range trials {
		if len(trial.rounds) != 1 || trial.rounds[0][rate] <= 0 {
			t.Errorf("%s, %s: got %v", trial.work, trial.server, trial.rounds)
		}
	}
}

func TestEachRowHasTheTrialsOfItsTargets(t *testing.T) {
	rows := plan(settings{})
	for _, r := range rows {
		for _, target := range r.targets {
			if !slices.Contains(r.trials, target.of) || target.over != nil && !slices.Contains(r.trials, target.over) {
				t.Errorf("row %s cannot measure %q alone", r.name, target.text)
			}
		}
	}
	_, _, err := choose(rows, []string{"sprint"})
	testkit.WantError(t, err, "sprint")
}

func TestReportGivesMediansAndMisses(t *testing.T) {
	a := &trial{work: "Submit", server: "A & co", rounds: []figures{{rate: 1000}, {rate: 9000}, {rate: 12345}}}
	b := &trial{work: "Submit", server: "B", rounds: []figures{{rate: 1000}, {rate: 1000}, {rate: 6000}}}
	var tables strings.Builder
	writeTables(&tables, []*trial{a, b}, []target{
		{text: "missed", of: a, over: b, least: 3}, {text: "met", of: a, over: b, most: 3}, {text: "absent", figure: cpu, of: a, most: 2},
	})
	testkit.WantText(t, tables.String(),
		"| Submit | A & co | 9,000 | 1,000-12,300 |", "| missed | 2.06 | at least 3 | no |", "| met | 2.06 | at most 3 | yes |", "not measured")
	var svg struct {
		Widths []struct {
			Width int `xml:"width,attr"`
		} `xml:"rect"`
	}
	testkit.Must(t, xml.Unmarshal(chart([]*trial{a, b}), &svg))
	if len(svg.Widths) != 3 || svg.Widths[1].Width != barsWidth || svg.Widths[2].Width != barsWidth/9 {
		t.Errorf("the rectangles are %v", svg.Widths)
	}
}

func fakeConn(input []byte, output io.Writer) conn {
	return conn{ReadWriter: bufio.NewReadWriter(bufio.NewReader(bytes.NewReader(input)), bufio.NewWriter(output))}
}

func TestARefusalIsNotCountedAsASubmit(t *testing.T) {
	const created = "INFO {}\r\nMSG inbox 1 2\r\n{}\r\n"
	for _, c := range []struct {
		competitor        competitor
		accepted, refused string
	}{
		{redis, "$3\r\n1-0\r\n", "-MISCONF\r\n"},
		{beanstalkd, "INSERTED 1\r\n", "OUT_OF_MEMORY\r\n"},
		{jetStream, created + "PING\r\nMSG inbox 1 9\r\n{\"seq\":1}\r\n", "MSG inbox 1 12\r\n{\"error\":{}}\r\n"},
	} {
		submit, err := c.competitor.client(fakeConn([]byte(c.accepted+c.refused), io.Discard), "job", 1)
		testkit.Must(t, err)
		testkit.Must(t, submit())
		testkit.WantError(t, submit(), "said")
	}
}

func FuzzAnswers(f *testing.F) {
	f.Add([]byte("\x01\x00\x01\x06MDPC01\x01\x04echo\x02\x00\x00\x00\x00\x00\x00\x00\x01x"))
	f.Add([]byte("PING\r\nMSG inbox 1 2\r\n{}\r\n"))
	f.Fuzz(func(t *testing.T, input []byte) {
		_ = natsReply(fakeConn(input, io.Discard)) // must not panic
		m, err := dealer{fakeConn(input, io.Discard)}.receive()
		if err != nil {
			return
		}
		var sent bytes.Buffer
		testkit.Must(t, dealer{fakeConn(nil, &sent)}.sendMessage(m))
		again, err := dealer{fakeConn(sent.Bytes(), io.Discard)}.receive()
		if err != nil || !slices.EqualFunc(again.Frames(), m.Frames(), bytes.Equal) {
			t.Errorf("%v came back as %v, %v", m, again, err)
		}
	})
}

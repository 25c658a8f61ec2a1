package main

import (
	"context"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"time"

	"github.com/titanic/titanic/internal/testing/proc"
	"github.com/titanic/titanic/tsp"
)

// The messages of titanic.work, written from the manual and not shared with the server.
type (
	workCall struct {
		Worker   string        `json:"worker"`
		Services []string      `json:"services"`
		Take     int           `json:"take"`
		Wait     string        `json:"wait"`
		Lease    string        `json:"lease"`
		Holding  []ticketEntry `json:"holding,omitempty"`
		Outcomes []ticketEntry `json:"outcomes,omitempty"`
	}
	ticketEntry struct {
		Ticket string      `json:"ticket"`
		Reply  []jsonFrame `json:"reply,omitempty"`
		Retry  string      `json:"retry,omitempty"`
		Snooze string      `json:"snooze,omitempty"`
		Reason string      `json:"reason,omitempty"`
	}
	workAnswer struct {
		Jobs []struct {
			Ticket, UUID string
			Frames       []jsonFrame
		}
		Stop []ticketEntry
	}
	jsonFrame struct {
		Text   string `json:"text,omitempty"`
		Base64 []byte `json:"base64"`
	}
)

func toJSON(frames [][]byte) (encoded []jsonFrame) {
	for _, frame := range frames {
		encoded = append(encoded, jsonFrame{Base64: append([]byte{}, frame...)})
	}
	return encoded
}

func fromJSON(encoded []jsonFrame) (frames [][]byte) {
	for _, frame := range encoded {
		frames = append(frames, append(frame.Base64, frame.Text...))
	}
	return frames
}

// heldJob is a job that an exchangeWorker runs, which means waiting until it is due.
type heldJob struct {
	run
	body [][]byte
	due  time.Time
	// leasedUntil is a lease after the sending of the last call that the server
	// confirmed. The server's own count cannot end sooner.
	leasedUntil int64
	lost        bool
	outcome     *ticketEntry // repeated until it is confirmed
}

// exchangeWorker takes jobs of the slow service with bare calls, one at a time.
type exchangeWorker struct {
	log  runLog
	held map[string]*heldJob // by ticket
}

func workThroughExchange(ctx context.Context, log runLog, brokers []string) error {
	client, err := newClient(brokers)
	if err != nil {
		return err
	}
	defer client.Close() //nolint:errcheck // the process is about to end
	w := exchangeWorker{log: log, held: map[string]*heldJob{}}
	for ctx.Err() == nil {
		call, err := w.nextCall()
		if err != nil {
			return err
		}
		request, err := json.Marshal(call)
		if err != nil {
			return err
		}
		sent := now()
		frames, err := client.Call(ctx, "titanic.work", request)
		if err != nil || len(frames) > 0 && string(frames[0]) == tsp.StatusError {
			_ = proc.Sleep(ctx, retryPause) // the loop sees the end of ctx
			continue
		}
		var answer workAnswer
		if len(frames) != 2 || string(frames[0]) != tsp.StatusOK || json.Unmarshal(frames[1], &answer) != nil {
			return fmt.Errorf("titanic.work answered %.500q", frames)
		}
		w.receive(call, answer, sent+int64(lease))
	}
	return nil
}

func (w *exchangeWorker) nextCall() (workCall, error) {
	call := workCall{
		Worker: fmt.Sprint("chaos-", os.Getpid()), Services: []string{slowService},
		Take: 2 * workerConcurrency, Wait: heartbeat.String(), Lease: lease.String(),
	}
	for ticket, job := range w.held {
		if job.outcome == nil {
			if job.liveUntil = min(now(), job.leasedUntil); time.Now().After(job.due) {
				job.ended, job.outcome = now(), job.drawOutcome(ticket)
			}
			if err := w.log.write(job.run); err != nil {
				return call, err
			}
		}
		if job.outcome != nil {
			call.Outcomes = append(call.Outcomes, *job.outcome)
			continue
		}
		call.Take--
		if !job.lost {
			call.Holding = append(call.Holding, ticketEntry{Ticket: ticket})
		}
	}
	return call, nil
}

func (j *heldJob) drawOutcome(ticket string) *ticketEntry {
	switch {
	case failsOnce():
		return &ticketEntry{Ticket: ticket, Retry: "try again"}
	case rand.N(50) == 0:
		return &ticketEntry{Ticket: ticket, Snooze: fmt.Sprint(rand.N(3)*20, "ms")}
	}
	return &ticketEntry{Ticket: ticket, Reply: toJSON(j.reply(j.body))}
}

func (w *exchangeWorker) receive(call workCall, answer workAnswer, leasedUntil int64) {
	for _, stop := range answer.Stop {
		if job := w.held[stop.Ticket]; job != nil {
			// Even a cancelled job goes on to its reply, which the server must drop.
			job.lost = true
		}
	}
	for _, listed := range call.Holding {
		if job := w.held[listed.Ticket]; !job.lost {
			job.leasedUntil = leasedUntil
		}
	}
	for _, outcome := range call.Outcomes {
		delete(w.held, outcome.Ticket)
	}
	for _, job := range answer.Jobs {
		body := fromJSON(job.Frames)
		w.held[job.Ticket] = &heldJob{
			run: startRun(viaExchange, job.UUID, body), body: body, due: time.Now().Add(workTime(slowService)), leasedUntil: leasedUntil,
		}
	}
}

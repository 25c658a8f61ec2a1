package dispatcher

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/store"
)

func (d *Dispatcher) claim(ctx context.Context, call claimCall) {
	result := d.take(ctx, call)
	d.post(func() {
		d.warn("cannot claim jobs; will try again", result.err)
		d.claimsOut--
		d.startClaims()
		d.machine.claimed(call.Service, result)
	})
}

// take claims jobs. For a slow rate it stores the time before they start, so that
// the next process keeps its distance.
func (d *Dispatcher) take(ctx context.Context, call claimCall) claimResult {
	name := rateValue(call.Service)
	if call.spacing > 0 && call.first {
		value, err := d.store.Value(ctx, name)
		if err != nil && !errors.Is(err, store.ErrDamaged) {
			return claimResult{err: err}
		}
		// A time in the future is from a clock that has been set back.
		if last, err := time.Parse(time.RFC3339Nano, string(value)); err == nil {
			if since := time.Since(last); since >= 0 && since < call.spacing {
				return claimResult{wait: call.spacing - since}
			}
		}
	}
	taken, err := d.store.Take(ctx, call.ClaimRequest)
	if call.spacing > 0 && len(taken.Claims) > 0 {
		if err := d.store.SetValue(ctx, name, time.Now().UTC().AppendFormat(nil, time.RFC3339Nano)); err != nil {
			d.post(func() { d.warn("cannot store when a job started; a restart may start the next too soon", err) })
		}
	}
	return claimResult{claims: taken.Claims, wait: taken.RetryAfter, err: err}
}

func rateValue(service string) string { return "rate/" + service }

// forgetRates removes the stored starts that hold nothing back. One that is left only takes space.
func (d *Dispatcher) forgetRates(ctx context.Context) {
	d.mu.Lock()
	spacings := d.staleRates
	d.staleRates = map[string]time.Duration{}
	d.mu.Unlock()
	for service, spacing := range spacings {
		value, _ := d.store.Value(ctx, rateValue(service))
		if last, err := time.Parse(time.RFC3339Nano, string(value)); err == nil && time.Since(last) >= spacing {
			_ = d.store.SetValue(ctx, rateValue(service), nil)
		}
	}
}

func (d *Dispatcher) renew(ctx context.Context, renewals []storage.Renewal) {
	renewed, err := d.store.Renew(ctx, renewals)
	results := make([]renewResult, len(renewed))
	for i, r := range renewed {
		results[i] = renewResult{r, r.Status == storage.Lost && r.Job.TimeLimit > 0 && d.pastTimeLimit(ctx, &renewals[i])}
	}
	d.post(func() {
		d.warn("cannot renew leases; their workers keep the jobs and will ask again", err)
		d.machine.renewed(results, err)
	})
}

// pastTimeLimit reports whether an attempt that has ended has run for too long. If
// that cannot be read, the worker's next renewal asks again.
func (d *Dispatcher) pastTimeLimit(ctx context.Context, r *storage.Renewal) bool {
	if r.Lease == 0 {
		return false // no worker lists it
	}
	detail, _ := d.store.Inspect(ctx, r.ID)
	return slices.ContainsFunc(detail.History, func(p storage.PastAttempt) bool {
		return p.Token == r.Token && (p.Result == storage.ResultTimeLimit || time.Since(p.StartedAt) >= detail.Job.TimeLimit)
	})
}

func (d *Dispatcher) startClaims() {
	for ; d.claimsOut < claimers && len(d.claimQueue) > 0; d.claimsOut++ {
		d.claims <- d.claimQueue[0]
		d.claimQueue = d.claimQueue[1:]
	}
}

func (d *Dispatcher) settle(ctx context.Context, outcomes []store.Outcome) {
	err := d.store.Settle(ctx, outcomes)
	d.post(func() {
		d.warn("cannot store replies; holding them, and their services' other jobs, until it works", err)
		d.machine.settled(err)
	})
}

func (d *Dispatcher) warn(message string, err error) {
	if err != nil && !d.machine.stopping && d.storeErrorLog.Allow() {
		d.config.Log.Error(message, "error", err)
	}
}

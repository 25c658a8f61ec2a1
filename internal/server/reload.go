package server

import (
	"cmp"
	"context"
	"strings"

	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/internal/server/httpapi"
)

// maxLoggedChanges bounds the lines of one reload.
const maxLoggedChanges = 100

func (p *process) reloadUntilDone(ctx context.Context) {
	for ctx.Err() == nil {
		select {
		case <-ctx.Done():
		case <-p.Reload:
			done := func(error) {}
			if p.OnReload != nil {
				done = p.OnReload()
			}
			err := p.reload(ctx)
			if err != nil {
				p.metrics.ReloadFailed()
				p.Log.Error("cannot reload the settings, so the old ones stay; correct them and reload again", "error", err)
			}
			done(err)
		}
	}
}

// reload changes all that can change while the server runs, or with an error nothing.
func (p *process) reload(ctx context.Context) error {
	reloaded, err := p.current.Load().Reload()
	if err != nil {
		return err
	}
	next, applyTokens := &reloaded.Settings, func() {}
	if p.http != nil {
		if applyTokens, err = p.http.PrepareTokens(withTokens(httpapi.Config{}, next)); err != nil {
			return err
		}
	}
	if p.reloadJobs != nil {
		if err := p.reloadJobs(ctx, next); err != nil {
			return err
		}
	}
	p.current.Store(next)
	applyTokens()
	if next.CurveServer != nil {
		_ = p.loop.Do(ctx, func() { p.loop.SetAllowedKeys(next.CurveServer) }) // fails only while stopping
	}
	p.reportReload(&reloaded)
	return nil
}

func (p *process) reportReload(r *config.Reloaded) {
	for _, warning := range r.Settings.Warnings {
		p.Log.Warn(warning)
	}
	for _, c := range r.Changes[:min(len(r.Changes), maxLoggedChanges)] {
		p.Log.Info("a setting has changed", "setting", c.Setting, "from", cmp.Or(c.From, "none"), "to", cmp.Or(c.To, "none"))
	}
	if len(r.NeedRestart) > 0 {
		p.Log.Warn("some changes need a restart", "settings", strings.Join(r.NeedRestart, ", "))
	}
	p.metrics.Reloaded(len(r.NeedRestart))
	p.Log.Info("reloaded the settings", "file", cmp.Or(r.Settings.File(), "none"), "changes", len(r.Changes))
}

// applySettings is process.reloadJobs.
func (j *jobServer) applySettings(ctx context.Context, next *config.Settings) error {
	if err := j.periodic.Set(rulesOf(func() *config.Settings { return next }), next.Periodic); err != nil {
		return err
	}
	j.store.SetQuotas(quotasOf(next))
	// A loop fails these calls only while it stops.
	_ = j.loop.Do(ctx, func() { j.dispatcher.SetPolicies(policiesOf(next)) })
	if j.feed != nil && next.CurveServer != nil {
		_ = j.feed.SetAllowedKeys(ctx, next.CurveServer)
	}
	return nil
}

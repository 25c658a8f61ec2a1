package metrics

import "github.com/prometheus/client_golang/prometheus"

// reloads is how the last reading of the settings went. The start is the first.
type reloads struct{ failed, at, needRestart prometheus.Gauge }

func newReloads(registry *prometheus.Registry) reloads {
	gauge := func(name, help string) prometheus.Gauge {
		g := prometheus.NewGauge(prometheus.GaugeOpts{Name: name, Help: help})
		registry.MustRegister(g)
		return g
	}
	r := reloads{
		failed:      gauge("titanic_reload_failed", "1 if the last SIGHUP found bad settings, and so changed nothing."),
		at:          gauge("titanic_settings_loaded_timestamp_seconds", "When the settings in force were read."),
		needRestart: gauge("titanic_settings_need_restart", "Settings that have changed but that take a restart."),
	}
	r.at.SetToCurrentTime()
	return r
}

// Reloaded notes that new settings are in force, but for some that need a restart.
func (m *Metrics) Reloaded(needRestart int) {
	m.reloads.failed.Set(0)
	m.reloads.at.SetToCurrentTime()
	m.reloads.needRestart.Set(float64(needRestart))
}

// ReloadFailed notes that new settings were refused.
func (m *Metrics) ReloadFailed() { m.reloads.failed.Set(1) }

package server

import (
	"cmp"
	"time"

	"github.com/titanic/titanic/dispatcher"
	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/internal/server/admission"
	"github.com/titanic/titanic/internal/server/httpapi"
	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/internal/wire"
)

// Check finds those faults of the settings that Load leaves to the start or a reload.
func Check(s *config.Settings) error {
	if s.HTTP == "" {
		return nil
	}
	return httpapi.CheckTokens(withTokens(httpapi.Config{}, s))
}

// rulesOf returns rules that follow the settings as they change.
func rulesOf(settings func() *config.Settings) admission.Rules {
	return admission.Rules{
		MaxSize:    settings().MaxSize,
		DefaultsOf: func(service string) wire.Options { return settings().Service(service).Defaults },
	}
}

func policiesOf(settings *config.Settings) (named map[string]dispatcher.Policy, others dispatcher.Policy) {
	// Unless somebody set the server's timeout, the dispatcher's own applies, which
	// gives a worker that shows life far longer.
	var timeout time.Duration
	if settings.Source("timeout") != config.FromDefault || settings.Timeout != config.Default().Timeout {
		timeout = settings.Timeout
	}
	policyOf := func(s config.Service) dispatcher.Policy {
		policy := dispatcher.Policy{
			Timeout: cmp.Or(s.Defaults.Timeout, timeout), Backoff: s.Backoff, MaxBackoff: s.MaxBackoff,
			Concurrency: s.Concurrency, GroupConcurrency: s.GroupConcurrency, SharedLimits: s.SharedLimits,
		}
		if s.Rate.Count > 0 {
			policy.Rate = float64(s.Rate.Count) / s.Rate.Per.Seconds()
		}
		return policy
	}
	named = make(map[string]dispatcher.Policy, len(settings.Services))
	for name, service := range settings.Services {
		named[name] = policyOf(service)
	}
	return named, policyOf(settings.Defaults)
}

func quotasOf(s *config.Settings) storage.Quotas {
	quotas := storage.Quotas{
		All:      storage.Quota{Jobs: s.MaxJobs, Bytes: s.MaxBytes},
		Others:   storage.Quota{Jobs: s.Defaults.MaxJobs, Bytes: s.Defaults.MaxBytes},
		Services: make(map[string]storage.Quota, len(s.Services)),
	}
	for name, service := range s.Services {
		quotas.Services[name] = storage.Quota{Jobs: service.MaxJobs, Bytes: service.MaxBytes}
	}
	return quotas
}

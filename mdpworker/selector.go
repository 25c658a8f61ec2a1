package mdpworker

import (
	"errors"
	"time"

	"github.com/titanic/titanic/internal/client/mdpconn"
	"github.com/titanic/titanic/internal/client/workerpool"
	"github.com/titanic/titanic/internal/transport/socket"
)

// checkEvery is how often a worker looks whether it should say that it has no broker.
const checkEvery = 2 * time.Second

// brokerSelector keeps a worker registered at the best of its brokers. It runs
// on the loop.
type brokerSelector struct {
	worker *worker
	end    func(error)
	prober *mdpconn.Prober

	current int              // the broker of pool
	pool    *workerpool.Pool // nil until a broker is reached
	// pools counts pool and those at former brokers that still hold requests.
	pools    int
	stopping bool

	check                          *socket.Timer
	registerWarning, outageWarning socket.Throttle
}

// startSelector calls end when the worker has stopped, or can never start.
func startSelector(w *worker, end func(error)) (*brokerSelector, error) {
	s := &brokerSelector{worker: w, end: end}
	var err error
	s.prober, err = mdpconn.StartProber(w.loop, mdpconn.ProberConfig{
		Endpoints: w.config.Brokers, Dialect: w.config.Dialect, Curve: w.config.Curve, Ask: true, OnChange: s.onBrokerChange,
	})
	if err != nil {
		return nil, err
	}
	s.check = w.loop.Every(checkEvery, func() {
		if s.pool != nil && s.pool.Connected() {
			return
		}
		if trouble := s.prober.Trouble(); trouble != nil && s.outageWarning.Allow() {
			w.log.Warn("no broker; still trying", "error", trouble)
		}
	})
	return s, nil
}

func (s *brokerSelector) onBrokerChange() {
	if err := s.prober.Refusal(); err != nil {
		s.end(err)
		return
	}
	if best, ok := s.best(); ok && !s.stopping && (s.pool == nil || best != s.current) {
		s.moveTo(best)
	}
	s.worker.exchange.onBrokerChange()
	if s.pool == nil {
		return
	}
	broker := s.prober.Brokers[s.current]
	s.pool.SetDisconnect(s.worker.config.Disconnect || broker.Titanic)
	if broker.Answered {
		s.pool.SetKnowsJobs(broker.KnowsJobs)
	} else {
		s.pool.ForgetBroker()
	}
}

// best stays with a broker that serves. A passive one is better than none, as
// it may be about to take over.
func (s *brokerSelector) best() (int, bool) {
	for i := range s.prober.Brokers {
		index, ok := s.prober.Pick(s.current + i)
		if !ok || !s.prober.Brokers[index].Passive() {
			return index, ok
		}
	}
	return s.prober.Pick(s.current)
}

func (s *brokerSelector) moveTo(index int) {
	w, broker := s.worker, s.prober.Brokers[index]
	s.release()
	pool, err := workerpool.StartRequests(w.loop, workerpool.Config{
		Endpoint: broker.Endpoint, Dialect: w.config.Dialect, Service: w.config.Service, Min: w.config.Concurrency,
		Heartbeat: w.config.Heartbeat, Curve: w.config.Curve, Log: w.config.Log,
		Name: w.config.Name, OnLost: w.leases.ConnectionLost,
		OnChange:       func(err error) { s.onPoolChange(broker, err) },
		OnNoHeartbeats: func() { s.onNoHeartbeats(broker) },
	}, w.serve)
	if err != nil {
		s.end(err)
		return
	}
	s.current, s.pool = index, pool
	s.pools++
	s.registerWarning = socket.Throttle{}
}

func (s *brokerSelector) onPoolChange(broker *mdpconn.Probe, err error) {
	log := s.worker.log.With("broker", broker.Endpoint)
	if err == nil {
		log.Info("registered", "name", s.worker.config.Name, "concurrency", s.worker.config.Concurrency)
		return
	}
	if s.registerWarning.Allow() {
		log.Warn("not registered; trying again", "error", err)
	}
	if errors.Is(err, workerpool.ErrSilent) && broker.Up() {
		s.worker.loop.Post(func() { broker.MarkDown(err) })
	}
}

func (s *brokerSelector) onNoHeartbeats(broker *mdpconn.Probe) {
	if broker.Titanic {
		return
	}
	warning := "the broker has sent no heartbeat; staying registered. If it never forgets a worker, set --send-disconnect (Disconnect in Go)"
	if !broker.Answered {
		warning += ". It has answered no question either: " + mdpconn.DialectHint(s.worker.config.Dialect)
	}
	s.worker.log.Warn(warning, "broker", broker.Endpoint)
}

func (s *brokerSelector) release() {
	if s.pool != nil {
		s.pool.Stop(func() {
			s.pools--
			s.endIfStopped()
		})
	}
}

func (s *brokerSelector) stop() {
	s.stopping = true
	s.check.Stop()
	s.release()
	s.endIfStopped()
}

func (s *brokerSelector) endIfStopped() {
	if s.stopping && s.pools == 0 {
		s.end(nil)
	}
}

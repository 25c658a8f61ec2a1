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

// posting keeps a worker registered at the best of its brokers. It runs on the loop.
type posting struct {
	worker *worker
	end    func(error)
	survey *mdpconn.Prober

	at   int              // the broker of pool
	pool *workerpool.Pool // nil until a broker is reached
	// pools counts pool and those at former brokers that still hold requests.
	pools    int
	stopping bool

	check        *socket.Timer
	news, outage socket.Throttle
}

// startPosting calls end when the worker has stopped, or can never start.
func startPosting(w *worker, end func(error)) (*posting, error) {
	p := &posting{worker: w, end: end}
	var err error
	p.survey, err = mdpconn.StartProber(w.loop, mdpconn.ProberConfig{
		Endpoints: w.config.Brokers, Curve: w.config.Curve, Ask: true, OnChange: p.review,
	})
	if err != nil {
		return nil, err
	}
	p.check = w.loop.Every(checkEvery, func() {
		if p.pool != nil && p.pool.Connected() {
			return
		}
		if trouble := p.survey.Trouble(); trouble != nil && p.outage.Allow() {
			w.log.Warn("no broker; still trying", "error", trouble)
		}
	})
	return p, nil
}

func (p *posting) review() {
	if err := p.survey.Refusal(); err != nil {
		p.end(err)
		return
	}
	if best, ok := p.best(); ok && !p.stopping && (p.pool == nil || best != p.at) {
		p.moveTo(best)
	}
	if p.pool != nil {
		p.pool.SetDisconnect(p.worker.config.Disconnect || p.survey.Brokers[p.at].IsTitanic())
	}
}

// best stays with a broker that serves. A passive one is better than none, as
// it may be about to take over.
func (p *posting) best() (int, bool) {
	for i := range p.survey.Brokers {
		index, ok := p.survey.Pick(p.at + i)
		if !ok || !p.survey.Brokers[index].Passive() {
			return index, ok
		}
	}
	return p.survey.Pick(p.at)
}

func (p *posting) moveTo(index int) {
	w, broker := p.worker, p.survey.Brokers[index]
	p.release()
	pool, err := workerpool.Start(w.loop, workerpool.Config{
		Endpoint: broker.Endpoint, Service: w.config.Service, Min: w.config.Concurrency,
		Heartbeat: w.config.Heartbeat, Curve: w.config.Curve, Log: w.config.Log,
		OnChange: func(err error) { p.onPoolChange(broker, err) },
	}, w.serve)
	if err != nil {
		p.end(err)
		return
	}
	p.at, p.pool = index, pool
	p.pools++
	p.news = socket.Throttle{}
}

func (p *posting) onPoolChange(broker *mdpconn.Broker, err error) {
	log := p.worker.log.With("broker", broker.Endpoint)
	if err == nil {
		log.Info("registered", "concurrency", p.worker.config.Concurrency)
		return
	}
	if p.news.Allow() {
		log.Warn("not registered; trying again", "error", err)
	}
	if errors.Is(err, workerpool.ErrSilent) && broker.Up() {
		p.worker.loop.Post(func() { broker.Distrust(err) })
	}
}

func (p *posting) release() {
	if p.pool != nil {
		p.pool.Stop(func() {
			p.pools--
			p.endIfStopped()
		})
	}
}

func (p *posting) stop() {
	p.stopping = true
	p.check.Stop()
	p.release()
	p.endIfStopped()
}

func (p *posting) endIfStopped() {
	if p.stopping && p.pools == 0 {
		p.end(nil)
	}
}

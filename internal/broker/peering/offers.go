package peering

import (
	"slices"

	"github.com/titanic/titanic/internal/broker/routing"
)

// maxPassedBytes bounds what one peer has of one service at a time.
const maxPassedBytes = 64 << 20

// offer is one peer's capacity for one service.
type offer struct {
	// Idle is kept up between the peer's reports by counting what is passed.
	routing.Capacity
	session   *session
	service   string
	takesJobs bool // the peer knows cmdTryJob and cmdQueueJob
	passed    int
	bytes     int64
}

func (o *offer) hasRoom(idleOnly bool) bool {
	return o.bytes < maxPassedBytes && o.passed < o.Slots && (o.Idle > 0 || !idleOnly)
}

// peerOffers holds the offers that have workers, by service and oldest first.
type peerOffers map[string][]*offer

func (offers peerOffers) set(o *offer, capacity routing.Capacity) {
	had, has := o.Workers > 0, capacity.Workers > 0
	o.Capacity = capacity
	switch {
	case has && !had:
		offers[o.service] = append(offers[o.service], o)
	case had && !has:
		if offers[o.service] = slices.DeleteFunc(offers[o.service], func(other *offer) bool { return other == o }); len(offers[o.service]) == 0 {
			delete(offers, o.service)
		}
	}
}

// each visits the offers that may be used. Titanic's services keep to one peer
// while it lasts, since another's server may not know the same jobs.
func (offers peerOffers) each(service string, visit func(*offer)) {
	for _, o := range offers[service] {
		if o.session.standby {
			continue
		}
		if visit(o); routing.IsTitanic(service) {
			return
		}
	}
}

func (offers peerOffers) Workers(service string) (workers int) {
	offers.each(service, func(o *offer) { workers += o.Workers })
	return workers
}

func (offers peerOffers) TakeLeases(service string) (some bool) {
	offers.each(service, func(o *offer) { some = some || o.Leases })
	return some
}

func (offers peerOffers) HasRoom(service, except string, idleOnly bool) bool {
	return offers.best(service, except, idleOnly) != nil
}

func (offers peerOffers) Pass(r *routing.Request, except string, idleOnly bool) {
	o := offers.best(r.Service(), except, idleOnly)
	o.session.pass(r, o, idleOnly)
}

// best is the offer with room that has most idle workers, or nil.
func (offers peerOffers) best(service, except string, idleOnly bool) (best *offer) {
	offers.each(service, func(o *offer) {
		if o.hasRoom(idleOnly) && o.session.peerID != except && (best == nil || o.Idle > best.Idle) {
			best = o
		}
	})
	return best
}

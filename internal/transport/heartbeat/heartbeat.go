// Package heartbeat learns a peer's heartbeat interval, which MDP leaves both
// sides to agree on by themselves.
package heartbeat

import "github.com/titanic/titanic/mdp"

// Interval is a peer's interval, counted in ticks of our own. The zero value is
// a peer that is no slower than we are.
type Interval uint64

// Observe takes the ticks between two heartbeats. One long pause is soon forgotten.
func (i *Interval) Observe(ticks uint64) { *i = max(Interval(ticks), *i/2) }

// AtLeast takes a silence that may have been only part of an interval.
func (i *Interval) AtLeast(ticks uint64) { *i = max(Interval(ticks), *i) }

// Limit is the most silent ticks of a peer that lives. Counting in ticks may have
// added one to the interval.
func (i *Interval) Limit() uint64 { return mdp.Liveness * (max(uint64(*i), 2) - 1) }

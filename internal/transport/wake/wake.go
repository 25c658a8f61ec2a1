// Package wake tells a goroutine that it has work.
package wake

// Signal holds one wake-up, so all that come while the receiver is busy count as one.
type Signal chan struct{}

// New returns a Signal that holds no wake-up.
func New() Signal { return make(Signal, 1) }

// Send never blocks.
func (s Signal) Send() {
	select {
	case s <- struct{}{}:
	default:
	}
}

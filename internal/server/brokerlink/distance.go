package brokerlink

import "time"

const (
	// Keeping order costs a round trip for each request, so it is kept only
	// when the broker is this near.
	nearBroker = 5 * time.Millisecond
	// farTrials is how many slow trips show that a broker is far, not busy.
	farTrials = 64
)

// distance tells a far broker from a near one. One quick round trip proves it
// near; a slow one proves little.
type distance struct {
	slow int
	near bool
}

func (d *distance) observe(roundTrip time.Duration) { d.near = d.near || roundTrip <= nearBroker }

// trial takes a trip that was made alone. Questions go out in bursts, where one
// stall would count many times.
func (d *distance) trial(roundTrip time.Duration) {
	if d.observe(roundTrip); !d.near {
		d.slow++
	}
}

func (d *distance) far() bool { return !d.near && d.slow >= farTrials }

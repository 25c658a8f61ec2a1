package store

import (
	cryptorand "crypto/rand"
	"encoding/binary"
	"math/rand/v2"
	"time"

	"github.com/google/uuid"
)

// idSource makes rising version 7 UUIDs, so that new jobs append to the tables.
// A UUID is the only key to its job: 62 bits of each come from a cryptographic
// generator, and none of those is spent on the order.
type idSource struct {
	random *rand.ChaCha8
	last   uint64 // milliseconds, then a 12-bit counter
}

func newIDSource() idSource {
	var seed [32]byte
	_, _ = cryptorand.Read(seed[:]) // It never fails.
	return idSource{random: rand.NewChaCha8(seed)}
}

func (s *idSource) next(now time.Time) (id uuid.UUID) {
	const version, variant = 7 << 12, 1 << 63
	s.last = max(s.last+1, uint64(max(now.UnixMilli(), 0))<<12)
	binary.BigEndian.PutUint64(id[:8], s.last>>12<<16|version|s.last&0xfff)
	binary.BigEndian.PutUint64(id[8:], variant|s.random.Uint64()>>2)
	return id
}

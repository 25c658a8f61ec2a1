package binarystar

import (
	"bytes"
	"encoding/binary"
	"errors"
)

// A report is one frame: the header, a byte of flags, and then id, term and
// hears as big-endian 64-bit numbers.
const (
	header      = "TITANIC-STAR1"
	flagPrimary = 1
	flagActive  = 2
)

func (r report) encode() [][]byte {
	var flags byte
	if r.primary {
		flags |= flagPrimary
	}
	if r.active {
		flags |= flagActive
	}
	frame := append([]byte(header), flags)
	for _, number := range []uint64{r.id, r.term, r.hears} {
		frame = binary.BigEndian.AppendUint64(frame, number)
	}
	return [][]byte{frame}
}

func decode(frame []byte) (report, error) {
	rest, ok := bytes.CutPrefix(frame, []byte(header))
	if !ok || len(rest) < 1+3*8 {
		return report{}, errors.New("--star-peer is not a Titanic broker's --star-bind endpoint; correct it")
	}
	return report{
		primary: rest[0]&flagPrimary != 0,
		active:  rest[0]&flagActive != 0,
		id:      binary.BigEndian.Uint64(rest[1:]),
		term:    binary.BigEndian.Uint64(rest[9:]),
		hears:   binary.BigEndian.Uint64(rest[17:]),
	}, nil
}

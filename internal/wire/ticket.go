package wire

import (
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"hash/crc32"
)

// Ticket names one hand-out of one job. Workers see it as opaque text.
type Ticket struct {
	ID    ID
	Token uint64 // of the claim
}

// A ticket's bytes are the ID, the token and a CRC-32 of both. The checksum
// makes a garbled ticket an error, where it would be a stale one and ignored.
const (
	ticketSummed = len(ID{}) + 8
	ticketSize   = ticketSummed + 4
)

var ticketEncoding = base64.RawURLEncoding.Strict()

// ParseTicket undoes String.
func ParseTicket(text string) (t Ticket, err error) {
	err = t.UnmarshalText([]byte(text))
	return t, err
}

// String is safe in JSON, URLs and shells without quoting.
func (t Ticket) String() string { return string(t.Append(nil)) }

// Append adds String to b.
func (t Ticket) Append(b []byte) []byte {
	raw := append(make([]byte, 0, ticketSize), t.ID[:]...)
	raw = binary.BigEndian.AppendUint64(raw, t.Token)
	return ticketEncoding.AppendEncode(b, binary.BigEndian.AppendUint32(raw, crc32.ChecksumIEEE(raw)))
}

// MarshalText is String as bytes.
func (t Ticket) MarshalText() ([]byte, error) { return t.Append(nil), nil }

// UnmarshalText is ParseTicket.
func (t *Ticket) UnmarshalText(text []byte) error {
	if len(text) == ticketEncoding.EncodedLen(ticketSize) {
		raw, err := ticketEncoding.AppendDecode(make([]byte, 0, ticketSize), text)
		if err == nil && len(raw) == ticketSize && crc32.ChecksumIEEE(raw[:ticketSummed]) == binary.BigEndian.Uint32(raw[ticketSummed:]) {
			*t = Ticket{ID: ID(raw), Token: binary.BigEndian.Uint64(raw[len(ID{}):])}
			return nil
		}
	}
	return fmt.Errorf("%.64q is not a ticket; send the one that came with the job, unchanged", string(text))
}

package store

import (
	"encoding/binary"
	"hash/crc32"
	"time"
)

const checksumSize = 4

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// checksum covers the table and the key as well as the payload, so that a
// sound value in the wrong place is seen as damage too.
func checksum(in table, key, payload []byte) uint32 {
	return crc32.Update(crc32.Update(uint32(in), castagnoli, key), castagnoli, payload)
}

// seal appends the checksum that ends every stored value.
func seal(in table, key, payload []byte) []byte {
	return binary.BigEndian.AppendUint32(payload, checksum(in, key, payload))
}

// unseal returns a stored value's payload, if it is sound.
func unseal(in table, key, value []byte) (payload []byte, ok bool) {
	end := len(value) - checksumSize
	if end < 0 {
		return nil, false
	}
	return value[:end], checksum(in, key, value[:end]) == binary.BigEndian.Uint32(value[end:])
}

// Times are stored as microseconds since 1970, with 0 for the zero time.

func toMicros(t time.Time) int64 {
	if t.IsZero() {
		return 0
	}
	return t.UnixMicro()
}

func fromMicros(micros int64) time.Time {
	if micros == 0 {
		return time.Time{}
	}
	return time.UnixMicro(micros)
}

func appendTime(to []byte, t time.Time) []byte {
	return binary.BigEndian.AppendUint64(to, uint64(toMicros(t)))
}

func appendText(to []byte, text string) []byte {
	return append(binary.AppendUvarint(to, uint64(len(text))), text...)
}

// decoder takes fields off a payload. Once one is missing, all read as zero
// and done reports false.
type decoder struct {
	rest   []byte
	failed bool
}

func (d *decoder) fail() { d.rest, d.failed = nil, true }

// done reports whether the payload was exactly the fields taken.
func (d *decoder) done() bool { return !d.failed && len(d.rest) == 0 }

func (d *decoder) bytes(n uint64) []byte {
	if n > uint64(len(d.rest)) {
		d.fail()
		return nil
	}
	field := d.rest[:n:n]
	d.rest = d.rest[n:]
	return field
}

// fixed reads a big-endian number of up to 8 bytes.
func (d *decoder) fixed(size uint64) (n uint64) {
	for _, b := range d.bytes(size) {
		n = n<<8 | uint64(b)
	}
	return n
}

func (d *decoder) uvarint() uint64 {
	n, size := binary.Uvarint(d.rest)
	if size <= 0 {
		d.fail()
		return 0
	}
	d.rest = d.rest[size:]
	return n
}

func (d *decoder) varint() int64 {
	zigzag := d.uvarint()
	return int64(zigzag>>1) ^ -int64(zigzag&1)
}

func (d *decoder) time() time.Time { return fromMicros(int64(d.fixed(8))) }

func (d *decoder) text() string { return string(d.bytes(d.uvarint())) }

package store

import (
	"encoding/binary"
	"hash/crc32"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/wire"

	"github.com/titanic/titanic/internal/storage"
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

// appendTime stores microseconds since 1970, with 0 for the zero time.
func appendTime(to []byte, t time.Time) []byte {
	return binary.BigEndian.AppendUint64(to, uint64(storage.ToMicros(t)))
}

func appendText(to []byte, text string) []byte {
	return append(binary.AppendUvarint(to, uint64(len(text))), text...)
}

func appendFlag(to []byte, set bool) []byte {
	if set {
		return append(to, 1)
	}
	return append(to, 0)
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

func (d *decoder) time() time.Time { return storage.FromMicros(int64(d.fixed(8))) }

func (d *decoder) id() (id uuid.UUID) {
	copy(id[:], d.bytes(uint64(len(id))))
	return id
}

func (d *decoder) text() string { return string(d.bytes(d.uvarint())) }

// fields writes or reads optional fields. Those that are not zero are stored in
// order, each after its number, so a record with none has no more bytes than it
// had in format 1.
type fields struct {
	reading bool
	to      []byte
	from    decoder
	visited uint64 // the number of the last field visited
	next    uint64 // that of the next one stored, or 0 at the end
}

func readFields(from decoder) fields {
	f := fields{reading: true, from: from}
	f.advance()
	return f
}

func (f *fields) advance() {
	if f.next = 0; len(f.from.rest) > 0 {
		if f.next = f.from.uvarint(); f.next <= f.visited {
			f.from.fail()
		}
	}
}

// visit goes on to a field, and reports whether it is to be written or read.
func (f *fields) visit(set bool) (write, read bool) {
	if f.visited++; f.reading {
		return false, f.next == f.visited
	}
	if set {
		f.to = binary.AppendUvarint(f.to, f.visited)
	}
	return set, false
}

// rest is the decoder after the last field. It has failed if an unknown field is left.
func (f *fields) rest() decoder {
	if f.next != 0 {
		f.from.fail()
	}
	return f.from
}

func (f *fields) flag(p *bool) {
	if _, read := f.visit(*p); read {
		*p = true
		f.advance()
	}
}

func (f *fields) text(p *string) {
	if write, read := f.visit(*p != ""); write {
		f.to = appendText(f.to, *p)
	} else if read {
		*p = f.from.text()
		f.advance()
	}
}

func (f *fields) id(p *uuid.UUID) {
	if write, read := f.visit(*p != uuid.Nil); write {
		f.to = append(f.to, p[:]...)
	} else if read {
		*p = f.from.id()
		f.advance()
	}
}

func (f *fields) meta(p *wire.Meta) {
	text := p.String()
	if f.text(&text); f.reading && text != "" && p.UnmarshalJSON([]byte(text)) != nil {
		f.from.fail()
	}
}

func number[N ~uint8 | ~int | ~int64 | ~uint64](f *fields, p *N) {
	if write, read := f.visit(*p != 0); write {
		f.to = binary.AppendVarint(f.to, int64(*p))
	} else if read {
		*p = N(f.from.varint())
		f.advance()
	}
}

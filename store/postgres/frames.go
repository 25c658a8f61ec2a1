package postgres

import (
	"encoding/binary"
	"hash/crc32"

	"github.com/google/uuid"

	"github.com/titanic/titanic/mdp"
)

// Stored frames are a checksum and then each frame after its length, a varint.
// The checksum also covers the job's ID, so that no job passes for another.

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func checksum(id uuid.UUID, data []byte) uint32 {
	return crc32.Update(crc32.Checksum(id[:], castagnoli), castagnoli, data)
}

func encodeFrames(id uuid.UUID, frames [][]byte) []byte { return encodeMore(checksum(id, nil), frames) }

// encodeMore encodes frames that follow others with this checksum, and gives the checksum of all.
func encodeMore(sum uint32, frames [][]byte) []byte {
	data := make([]byte, crc32.Size, crc32.Size+mdp.Size(frames)+int64(4*len(frames)))
	for _, frame := range frames {
		data = appendField(data, frame)
	}
	binary.BigEndian.PutUint32(data, crc32.Update(sum, castagnoli, data[crc32.Size:]))
	return data
}

// decodeFrames returns slices of data, or false if it is damaged.
func decodeFrames(id uuid.UUID, data []byte) (frames [][]byte, ok bool) {
	if len(data) < crc32.Size || binary.BigEndian.Uint32(data) != checksum(id, data[crc32.Size:]) {
		return nil, false
	}
	for data = data[crc32.Size:]; len(data) > 0; {
		var frame []byte
		if frame, data, ok = cutField(data); !ok {
			return nil, false
		}
		frames = append(frames, frame)
	}
	return frames, true
}

func appendField[T string | []byte](data []byte, field T) []byte {
	return append(binary.AppendUvarint(data, uint64(len(field))), field...)
}

func cutField(data []byte) (field, rest []byte, ok bool) {
	length, start := binary.Uvarint(data)
	if start <= 0 || length > uint64(len(data)-start) {
		return nil, nil, false
	}
	end := start + int(length)
	return data[start:end:end], data[end:], true
}

package importer

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/titanic/titanic/internal/wire"
)

// maxFrames allows for the service name before a request's frames.
const maxFrames = wire.MaxFrames + 1

var (
	errCutShort      = errors.New("the file is cut short")
	errTooManyFrames = fmt.Errorf("the message has over %d frames", wire.MaxFrames)
)

// A format turns a file into frames, which may share the file's memory.
type format func(file []byte) ([][]byte, error)

// detect tells the C and Python servers' files apart, which have the same
// names. It needs a request: that starts with a service name, which has 1 to
// 255 bytes and no zero byte, so the zeros around its length show the layout.
func detect(request []byte) (format, error) {
	const zeros = "\x00\x00\x00\x00\x00\x00\x00"
	if len(request) == 0 {
		return nil, errCutShort
	}
	switch first, rest := request[0], request[1:]; {
	case first != 0 && bytes.HasPrefix(rest, []byte(zeros)):
		return czmq(8, binary.LittleEndian), nil
	case first != 0 && bytes.HasPrefix(rest, []byte(zeros[:3])):
		return czmq(4, binary.LittleEndian), nil
	case bytes.HasPrefix(request, []byte(zeros)):
		return czmq(8, binary.BigEndian), nil
	case bytes.HasPrefix(request, []byte(zeros[:3])):
		return czmq(4, binary.BigEndian), nil
	case first == opProto || first == opMark || first == opEmptyList:
		return unpickle, nil
	}
	return nil, errors.New("the file is neither a CZMQ message nor a pickled list")
}

// czmq reads what zmsg_save writes: each frame after its length, which is a
// size_t as the writing machine lays it out.
func czmq(width int, order binary.ByteOrder) format {
	return func(file []byte) ([][]byte, error) {
		var frames [][]byte
		for len(frames) == 0 || len(file) > 0 {
			if len(file) < width {
				return nil, errCutShort
			}
			size := uint64(order.Uint32(file))
			if width == 8 {
				size = order.Uint64(file)
			}
			if file = file[width:]; size > uint64(len(file)) {
				return nil, errCutShort
			}
			if len(frames) == maxFrames {
				return nil, errTooManyFrames
			}
			frames, file = append(frames, file[:size]), file[size:]
		}
		return frames, nil
	}
}

// splitLines reads the Go server's files. It joins frames with newlines, and splits
// at every newline when it reads them, so workers and clients see no change.
func splitLines(file []byte) ([][]byte, error) {
	if bytes.Count(file, []byte("\n")) >= maxFrames {
		return nil, errTooManyFrames
	}
	return bytes.Split(file, []byte("\n")), nil
}

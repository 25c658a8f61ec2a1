// Package chp encodes and decodes the messages of the Clustered Hashmap
// Protocol (12/CHP) and the keys of Titanic's feed. It has no sockets.
package chp

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"net"
	"strconv"
	"strings"
)

// The commands. The others, KVSYNC, KVPUB and KVSET, start with their key.
const (
	AskSnapshot = "ICANHAZ?"
	EndSnapshot = "KTHXBAI"
	Heartbeat   = "HUGZ"
)

// The properties.
const (
	// TTL gives a KVSET's life in seconds.
	TTL = "ttl"
	// Cached marks a value that is repeated for a new subscriber.
	Cached = "cached"
)

// ErrMalformed is wrapped by every error that Parse returns.
var ErrMalformed = errors.New("malformed CHP message")

// Message is any command but ICANHAZ?.
type Message struct {
	Key        string
	Sequence   uint64
	UUID       []byte // empty, or 16 bytes
	Properties string // lines of name=value
	Value      []byte // empty deletes the key
}

// Parse decodes the five frames of a message, which shares their memory.
func Parse(frames [][]byte) (Message, error) {
	switch {
	case len(frames) != 5:
		return Message{}, fmt.Errorf("%w: it has %d frames; send key, sequence, UUID, properties and value", ErrMalformed, len(frames))
	case len(frames[1]) != 8:
		return Message{}, fmt.Errorf("%w: the sequence number has %d bytes; send 8", ErrMalformed, len(frames[1]))
	case len(frames[2]) != 0 && len(frames[2]) != 16:
		return Message{}, fmt.Errorf("%w: the UUID has %d bytes; send 16 or none", ErrMalformed, len(frames[2]))
	}
	return Message{
		Key: string(frames[0]), Sequence: binary.BigEndian.Uint64(frames[1]),
		UUID: frames[2], Properties: string(frames[3]), Value: frames[4],
	}, nil
}

// Frames encodes m.
func (m Message) Frames() [][]byte { return m.AppendFrames(make([][]byte, 0, 5)) }

// AppendFrames is Frames appending to dst, which may hold a routing frame.
func (m Message) AppendFrames(dst [][]byte) [][]byte {
	return append(dst, []byte(m.Key), binary.BigEndian.AppendUint64(nil, m.Sequence), m.UUID, []byte(m.Properties), m.Value)
}

// Property returns the value of a property, or "" if m has none of that name.
func (m Message) Property(name string) string {
	for line := range strings.SplitSeq(m.Properties, "\n") {
		if key, value, _ := strings.Cut(line, "="); key == name {
			return value
		}
	}
	return ""
}

// Property is one line of Message.Properties.
func Property(name, value string) string { return name + "=" + value + "\n" }

// ParseSubscription decodes what an XPUB receives. Anything but a subscription
// counts as the end of one.
func ParseSubscription(frames [][]byte) (prefix string, subscribed bool) {
	if len(frames) != 1 || len(frames[0]) == 0 {
		return "", false
	}
	return string(frames[0][1:]), frames[0][0] == 1
}

// Endpoints are where one server takes its three kinds of connection.
type Endpoints struct {
	Snapshot  string // port P
	Publisher string // P+1
	Collector string // P+2
}

// EndpointsOf derives them from the first.
func EndpointsOf(endpoint string) (Endpoints, error) {
	address, isTCP := strings.CutPrefix(endpoint, "tcp://")
	host, portText, _ := net.SplitHostPort(address)
	port, err := strconv.ParseUint(portText, 10, 16)
	if !isTCP || host == "" || err != nil || port == 0 || port > math.MaxUint16-2 {
		return Endpoints{}, fmt.Errorf("%q is not a feed's endpoint; write tcp://HOST:PORT with a port from 1 to %d, as the feed also takes the next two",
			endpoint, math.MaxUint16-2)
	}
	at := func(offset uint64) string {
		return "tcp://" + net.JoinHostPort(host, strconv.FormatUint(port+offset, 10))
	}
	return Endpoints{Snapshot: at(0), Publisher: at(1), Collector: at(2)}, nil
}

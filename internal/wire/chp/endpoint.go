package chp

import (
	"fmt"
	"math"
	"net"
	"strconv"
	"strings"
)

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

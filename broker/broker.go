// Package broker is a Majordomo broker: it speaks 7/MDP and 8/MMI to any
// client or worker. To embed one in a program, call [Run].
package broker

import (
	"context"
	"log/slog"
	"time"

	"github.com/titanic/titanic/curve"
	"github.com/titanic/titanic/internal/broker"
	"github.com/titanic/titanic/internal/transport/intake"
	"github.com/titanic/titanic/internal/transport/socket"
)

// Config describes a broker. The zero value of each field is its default.
type Config struct {
	// Endpoint is where to listen; mdp.DefaultEndpoint by default.
	Endpoint string
	// Heartbeat is the interval that workers use; mdp.DefaultHeartbeat by default.
	Heartbeat time.Duration
	// Expiry is how long a request waits while its service has no worker; a
	// minute by default. While there is one, however busy, nothing expires.
	Expiry time.Duration
	// MaxSize is the largest request expected, in bytes; 16 MiB by default. The
	// broker carries messages of up to four times that, and at least 64 MiB, so
	// that a service can refuse an oversize request in its own words.
	MaxSize int64
	// MaxQueued and MaxQueuedBytes bound the requests that wait for workers, and
	// separately the replies that wait for slow clients. The defaults are
	// 100,000, and the greater of 256 MiB and eight times MaxSize, or less under
	// a Go memory limit.
	MaxQueued      int
	MaxQueuedBytes int64
	// Curve secures the socket.
	Curve *curve.Server
	// Log gets warnings and, at debug level, every frame. Nil discards them.
	Log *slog.Logger
}

// Run serves until ctx ends, and then returns nil.
//
// To bound what peers can make libzmq hold, this package defines the C functions
// recv and epoll_ctl on Linux. They pass on all calls but those for the broker's
// own connections.
func Run(ctx context.Context, config Config) error {
	loop, err := socket.NewLoop(config.Log)
	if err != nil {
		return err
	}
	if err = intake.Limit(loop, config.Log, loop.FavourThroughput); err == nil {
		_, err = broker.New(loop, broker.Config(config))
	}
	if err != nil {
		loop.Close()
		return err
	}
	return loop.Run(ctx)
}

package broker

import (
	"github.com/titanic/titanic/internal/broker"
	"github.com/titanic/titanic/internal/socket"
)

// Broker is for Titanic's own server. Other programs use [Run].
type Broker = broker.Broker

// New is for Titanic's own server. Other programs use [Run].
func New(loop *socket.Loop, config Config) (*Broker, error) {
	return broker.New(loop, broker.Config(config))
}

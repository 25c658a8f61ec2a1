//go:build !linux || !cgo

package intake

import (
	"log/slog"

	"github.com/titanic/titanic/internal/transport/socket"
)

// Limit only calls start here, where input cannot be bounded.
func Limit(_ *socket.Loop, _ *slog.Logger, start func()) error {
	if start != nil {
		start()
	}
	return nil
}

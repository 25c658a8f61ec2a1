// Package curve holds the keys that secure connections with CurveZMQ.
package curve

import (
	"crypto/ecdh"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"slices"
)

// PublicKey identifies one side of a connection. It prints as 40 characters
// of Z85, as in every ZeroMQ binding.
type PublicKey [32]byte

// ParsePublicKey reads a key from its Z85 text.
func ParsePublicKey(text string) (PublicKey, error) {
	key, err := decodeZ85(text)
	if err != nil {
		return PublicKey{}, fmt.Errorf("not a public key: %w", err)
	}
	return key, nil
}

// String returns the key's Z85 text.
func (k PublicKey) String() string { return encodeZ85(k) }

// SecretKey is one side's secret. It is hidden when printed or logged.
type SecretKey struct{ key *ecdh.PrivateKey }

// NewSecretKey makes a random key.
func NewSecretKey() (SecretKey, error) {
	key, err := ecdh.X25519().GenerateKey(rand.Reader)
	return SecretKey{key}, err
}

// ParseSecretKey reads a key from its Z85 text. The error never repeats the text.
func ParseSecretKey(text string) (SecretKey, error) {
	raw, err := decodeZ85(text)
	if err != nil {
		return SecretKey{}, fmt.Errorf("not a secret key: %w", err)
	}
	key, err := ecdh.X25519().NewPrivateKey(raw[:])
	return SecretKey{key}, err
}

// IsZero reports whether k holds no key.
func (k SecretKey) IsZero() bool { return k.key == nil }

// Public returns the key to give to the other side.
func (k SecretKey) Public() PublicKey {
	if k.IsZero() {
		return PublicKey{}
	}
	return PublicKey(k.key.PublicKey().Bytes())
}

// Reveal returns the secret's Z85 text.
func (k SecretKey) Reveal() string {
	if k.IsZero() {
		return ""
	}
	return encodeZ85([32]byte(k.key.Bytes()))
}

// String hides the secret.
func (SecretKey) String() string { return "(secret)" }

// LogValue hides the secret.
func (k SecretKey) LogValue() slog.Value { return slog.StringValue(k.String()) }

// Client is what a connecting socket needs.
type Client struct {
	Secret SecretKey // this side's key
	Server PublicKey // the key of the side that listens
}

// Rights is a set of things that the holder of a key may do.
type Rights uint8

// The rights. None implies another.
const (
	// Call is a client's right: to send requests and to read the feed.
	Call Rights = 1 << iota
	// Work is a worker's right: to serve any service outside "titanic.", and
	// to report progress.
	Work
	// Operate is the right of Titanic servers, peer brokers and operators: to
	// serve "titanic." services, to pair or peer, and to trace.
	Operate

	// AllRights is what every peer has on a socket without CurveZMQ.
	AllRights = Call | Work | Operate
)

// Server is what a listening socket needs. A key in no list is refused, except
// the server's own, which has every right.
type Server struct {
	Secret    SecretKey
	Clients   []PublicKey // may Call
	Workers   []PublicKey // may Work
	Operators []PublicKey // have every right
}

// Rights returns what the holder of key may do.
func (s *Server) Rights(key PublicKey) Rights {
	if key == s.Secret.Public() || slices.Contains(s.Operators, key) {
		return AllRights
	}
	var rights Rights
	if slices.Contains(s.Clients, key) {
		rights |= Call
	}
	if slices.Contains(s.Workers, key) {
		rights |= Work
	}
	return rights
}

// ErrRefused is wrapped by errors that mean that the two sides' keys or
// security settings do not match.
var ErrRefused = errors.New("CurveZMQ handshake failed")

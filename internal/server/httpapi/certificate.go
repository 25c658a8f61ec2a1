package httpapi

import (
	"bytes"
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"sync/atomic"
)

// certificate follows a pair of PEM files, so that a renewal needs no restart.
type certificate struct {
	certFile, keyFile string
	log               *slog.Logger
	pair              atomic.Pointer[tls.Certificate]

	mu              sync.Mutex
	certPEM, keyPEM []byte // as last read, usable or not
}

// loadCertificate returns nil if neither file is named.
func loadCertificate(certFile, keyFile string, log *slog.Logger) (*certificate, error) {
	if certFile == "" && keyFile == "" {
		return nil, nil
	}
	if certFile == "" || keyFile == "" {
		return nil, errors.New("TLS needs both --http-tls-cert and --http-tls-key; give both or neither")
	}
	c := &certificate{certFile: certFile, keyFile: keyFile, log: log}
	if err := c.reload(); err != nil {
		return nil, err
	}
	return c, nil
}

// reload reports each bad state of the files once. It compares their contents,
// which costs less than the handshake, because a copy may keep times and sizes.
func (c *certificate) reload() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	certPEM, certErr := os.ReadFile(c.certFile)
	keyPEM, keyErr := os.ReadFile(c.keyFile)
	if c.pair.Load() != nil && bytes.Equal(certPEM, c.certPEM) && bytes.Equal(keyPEM, c.keyPEM) {
		return nil
	}
	c.certPEM, c.keyPEM = certPEM, keyPEM
	pair, err := tls.X509KeyPair(certPEM, keyPEM)
	if err != nil {
		return fmt.Errorf("cannot load --http-tls-cert %s and --http-tls-key %s: %w; give a matching pair in PEM",
			c.certFile, c.keyFile, cmp.Or(certErr, keyErr, err))
	}
	c.pair.Store(&pair)
	return nil
}

func (c *certificate) get(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	if err := c.reload(); err != nil {
		c.log.Warn("keeping the old certificate", "error", err)
	}
	return c.pair.Load(), nil
}

func (c *certificate) names(host string) bool { return c.pair.Load().Leaf.VerifyHostname(host) == nil }

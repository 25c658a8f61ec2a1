package apiclient

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"os"
	"strings"
	"time"
)

const (
	connectTimeout = 5 * time.Second
	callTimeout    = time.Minute
)

// Config says how to reach a server. It may come from the server's own settings.
type Config struct {
	Address string // HOST:PORT or a URL
	Token   string
	// CAFile has further certificates to trust, and ServerCertFile is the chain
	// that the server shows. Either makes HOST:PORT mean HTTPS.
	CAFile, ServerCertFile string
}

// NewClient checks the settings. It does not connect.
func NewClient(config Config) (*Client, error) {
	if err := CheckToken("--http-token", config.Token); err != nil {
		return nil, err
	}
	base, err := baseURL(config)
	if err != nil {
		return nil, err
	}
	secure, err := trust(config, base.Hostname())
	if err != nil {
		return nil, err
	}
	return &Client{base: strings.TrimSuffix(base.String(), "/"), token: config.Token, http: &http.Client{
		Timeout: callTimeout,
		// A redirect would turn a POST into a GET, and report what was not done.
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		Transport:     NewTransport(secure),
	}}, nil
}

// NewTransport makes connections that fail with ErrZeroMQ at a broker's port.
func NewTransport(secure *tls.Config) *http.Transport {
	return &http.Transport{
		Proxy:               http.ProxyFromEnvironment,
		DialContext:         dial,
		TLSClientConfig:     secure,
		TLSHandshakeTimeout: 2 * connectTimeout,
		IdleConnTimeout:     callTimeout / 2,
	}
}

// ErrZeroMQ means that an address is a broker's.
var ErrZeroMQ = errors.New("that port speaks ZeroMQ")

// httpOnly fails on a ZeroMQ greeting. A broker would otherwise stay silent
// after it, with too few bytes for HTTP to refuse.
type httpOnly struct {
	net.Conn
	heard bool
}

func dial(ctx context.Context, network, address string) (net.Conn, error) {
	conn, err := (&net.Dialer{Timeout: connectTimeout}).DialContext(ctx, network, address)
	if err != nil {
		return nil, err
	}
	return &httpOnly{Conn: conn}, nil
}

func (c *httpOnly) Read(data []byte) (int, error) {
	const greeting = 0xff
	n, err := c.Conn.Read(data)
	if n > 0 && !c.heard {
		if c.heard = true; data[0] == greeting {
			return 0, ErrZeroMQ
		}
	}
	return n, err
}

// CloseWrite ends only the sending half.
func (c *httpOnly) CloseWrite() error {
	if tcp, ok := c.Conn.(*net.TCPConn); ok {
		return tcp.CloseWrite()
	}
	return c.Close()
}

// CheckToken says why the token that a flag gave cannot be used, or returns nil.
func CheckToken(flag, token string) error {
	if strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return fmt.Errorf("%s cannot travel in a header; use printable ASCII with no spaces or line ends", flag)
	}
	return nil
}

func baseURL(config Config) (*url.URL, error) {
	if strings.Contains(config.Address, "://") {
		base, err := url.Parse(config.Address)
		if err != nil {
			return nil, err
		}
		return &url.URL{Scheme: base.Scheme, Host: base.Host, Path: base.Path}, nil
	}
	host, port, err := net.SplitHostPort(config.Address)
	if err != nil {
		return nil, fmt.Errorf("--http: %w; write HOST:PORT or a URL", err)
	}
	if address, _ := netip.ParseAddr(host); host == "" || address.IsUnspecified() {
		host = "127.0.0.1"
	}
	base := &url.URL{Scheme: "http", Host: net.JoinHostPort(host, port)}
	if config.CAFile != "" || config.ServerCertFile != "" {
		base.Scheme = "https"
	}
	return base, nil
}

func trust(config Config, host string) (*tls.Config, error) {
	secure := &tls.Config{MinVersion: tls.VersionTLS12}
	file := cmp.Or(config.CAFile, config.ServerCertFile)
	if file == "" {
		return secure, nil
	}
	chain, err := os.ReadFile(file)
	if err != nil {
		return nil, fmt.Errorf("cannot read the certificates to trust: %w", err)
	}
	if secure.RootCAs, err = x509.SystemCertPool(); err != nil {
		secure.RootCAs = x509.NewCertPool()
	}
	if !secure.RootCAs.AppendCertsFromPEM(chain) {
		return nil, fmt.Errorf("%s holds no certificate; give --http-tls-ca a PEM file", file)
	}
	// On its own machine a server is reached by an address that its certificate
	// seldom names, so ask for a name that it does.
	if address, _ := netip.ParseAddr(host); config.CAFile == "" && (host == "localhost" || address.IsValid()) {
		secure.ServerName = firstName(chain)
	}
	return secure, nil
}

func firstName(chain []byte) string {
	for block, rest := pem.Decode(chain); block != nil; block, rest = pem.Decode(rest) {
		if leaf, err := x509.ParseCertificate(block.Bytes); err == nil && len(leaf.DNSNames) > 0 {
			return strings.Replace(leaf.DNSNames[0], "*", "any", 1)
		}
	}
	return ""
}

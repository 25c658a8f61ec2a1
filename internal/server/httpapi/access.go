package httpapi

import (
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"os"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/titanic/titanic/internal/wire/api"
)

const contentPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"

// accessControl decides who may ask. With no token, its checks of Host and Origin are
// all that keeps a web page in the operator's browser away from the jobs.
type accessControl struct {
	tokens      atomic.Pointer[tokens]
	waiting     sync.Map // for each *call in whileAuthorized, the func() that checks it again
	loopback    bool
	hosts       map[string]bool
	certificate *certificate // or nil
	origins     http.CrossOriginProtection
}

func newAccessControl(config Config, loopback bool, secure *certificate) (*accessControl, error) {
	tokens, err := newTokens(config, loopback)
	if err != nil {
		return nil, err
	}
	access := &accessControl{
		loopback: loopback, certificate: secure, hosts: map[string]bool{"localhost": true, hostOf(config.Address): true},
	}
	access.tokens.Store(&tokens)
	for _, host := range config.Hosts {
		if strings.ContainsAny(host, "/* ") {
			return nil, fmt.Errorf("--http-host %q is not a host name; write one such as jobs.example.com", host)
		}
		access.hosts[hostOf(host)] = true
	}
	if name, err := os.Hostname(); err == nil && !loopback {
		access.hosts[hostOf(name)] = true
	}
	delete(access.hosts, "")
	return access, nil
}

// hostOf drops the port, and spells the name in one way.
func hostOf(address string) string {
	return strings.ToLower(strings.TrimSuffix((&url.URL{Host: address}).Hostname(), "."))
}

func (access *accessControl) knowsHost(host string) bool {
	if access.hosts[host] || access.certificate != nil && access.certificate.names(host) {
		return true
	}
	// DNS rebinding needs a name. Which addresses lead here through NAT is not known.
	address, err := netip.ParseAddr(host)
	return err == nil && (!access.loopback || address.IsLoopback())
}

// checkHostAndOrigin makes the checks that hold for every path.
func (access *accessControl) checkHostAndOrigin(r *http.Request) error {
	// Load balancers check health with HTTP/1.0 and no Host, which no browser can do.
	if r.Host != "" && !access.knowsHost(hostOf(r.Host)) {
		return refuse(api.CodeForbidden, "this server does not go by the name %.100q; use its address, or start it with --http-host NAME", r.Host)
	}
	if access.origins.Check(r) != nil {
		return refuse(api.CodeForbidden, "a page of another site may not change jobs; use the dashboard, or a program that is not a browser")
	}
	return nil
}

func setSafeHeaders(header http.Header) {
	header.Set("Content-Security-Policy", contentPolicy)
	header.Set("X-Content-Type-Options", "nosniff")
	header.Set("X-Frame-Options", "DENY")
	header.Set("Referrer-Policy", "same-origin")
	header.Set("Cross-Origin-Resource-Policy", "same-origin")
	header.Set("Cache-Control", "no-store")
}

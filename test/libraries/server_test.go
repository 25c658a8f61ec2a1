package libraries

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/json"
	"encoding/pem"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/testing/bintest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/wire/api"
)

// scenario is one test of one library, with data of its own.
type scenario struct {
	*testing.T
	command      []string // starts a driver
	dir          string
	address, url string // of the server
	server       *bintest.Process
}

func newScenario(t *testing.T, command []string) *scenario {
	s := &scenario{T: t, command: command, dir: t.TempDir()}
	s.listenAt(testkit.FreeAddress(t))
	return s
}

func (s *scenario) listenAt(address string) { s.address, s.url = address, "http://"+address }

// serve starts the server, and waits until it listens.
func (s *scenario) serve(flags ...string) {
	s.server = bintest.Start(s, slices.Concat([]string{"serve", "--data", filepath.Join(s.dir, "data"), "--bind", testkit.FreeEndpoint(s), "--http", s.address}, flags)...)
	testkit.Until(s, "the server listens", func() bool {
		conn, err := new(net.Dialer).DialContext(s.Context(), "tcp", s.address)
		return err == nil && conn.Close() == nil
	})
}

func (s *scenario) killServer() {
	s.server.Signal(syscall.SIGKILL)
	s.server.Wait()
}

// get asks the server itself, so that a library is not its own witness.
func get[T any](s *scenario, path string) (answer T) {
	s.Helper()
	request, err := http.NewRequestWithContext(testkit.Context(s), http.MethodGet, s.url+api.Prefix+path, nil)
	testkit.Must(s, err)
	request.Close = true
	response, err := http.DefaultClient.Do(request)
	testkit.Must(s, err)
	defer func() { _ = response.Body.Close() }()
	if response.StatusCode != http.StatusOK {
		s.Fatalf("GET %s: %s", path, response.Status)
	}
	testkit.Must(s, json.NewDecoder(response.Body).Decode(&answer))
	return answer
}

func (s *scenario) report(uuid string) api.Report { return get[api.Report](s, "/jobs/"+uuid+"/status") }

func (s *scenario) counts() api.Counts { return get[api.Status](s, "/status").Counts }

// losingFirstAnswer is the URL of a proxy that passes its first request on, and then hangs up.
func (s *scenario) losingFirstAnswer() string {
	target, err := url.Parse(s.url)
	testkit.Must(s, err)
	forward, first := httputil.NewSingleHostReverseProxy(target), make(chan struct{}, 1)
	first <- struct{}{}
	proxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		select {
		case <-first:
			forward.ServeHTTP(httptest.NewRecorder(), r)
			panic(http.ErrAbortHandler)
		default:
			forward.ServeHTTP(w, r)
		}
	}))
	s.Cleanup(proxy.Close)
	return proxy.URL
}

// failingProxy is the URL of a proxy whose server is away.
func (s *scenario) failingProxy() string {
	proxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		http.Error(w, "<h1>Bad Gateway</h1>", http.StatusBadGateway)
	}))
	s.Cleanup(proxy.Close)
	return proxy.URL
}

func (s *scenario) write(name string, data []byte) (path string) {
	path = filepath.Join(s.dir, name)
	testkit.Must(s, os.WriteFile(path, data, 0o600))
	return path
}

// certificate makes one for 127.0.0.1 that is its own authority.
func (s *scenario) certificate() (certFile, keyFile string) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	testkit.Must(s, err)
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: "titanic"}, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour),
		IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign | x509.KeyUsageDigitalSignature,
	}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	testkit.Must(s, err)
	secret, err := x509.MarshalPKCS8PrivateKey(key)
	testkit.Must(s, err)
	return s.write("cert.pem", pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate})),
		s.write("key.pem", pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: secret}))
}

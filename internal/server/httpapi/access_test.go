package httpapi

import (
	"bufio"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/client/apiclient"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/internal/wire/api"
)

func (f *fixture) address() string { return f.server.listener.Addr().String() }

func TestListenRefusesWhatCannotWork(t *testing.T) {
	busy := start(t).address()
	for want, config := range map[string]Config{
		"0.0.0.0:0 reaches beyond loopback": {Address: "0.0.0.0:0"},
		":0 reaches beyond loopback":        {Address: ":0"},
		"[::]:0 reaches beyond loopback":    {Address: "[::]:0"},
		"HOST:PORT":                         {Address: "5580"},
		"another port":                      {Address: busy},
		"printable ASCII":                   {Address: busy, Token: "two words"},
		"--http-worker-token cannot":        {Address: busy, WorkerToken: "two words"},
		"has every right":                   {Address: busy, Token: "same", ClientToken: "same"},
		"both":                              {Address: busy, CertFile: "cert.pem"},
		"cannot load":                       {Address: busy, CertFile: "missing", KeyFile: "missing"},
		"not a host name":                   {Address: busy, Hosts: []string{"https://jobs.example"}},
	} {
		_, err := Listen(config)
		testkit.WantError(t, err, want)
	}
	_, err := Listen(Config{Address: busy})
	testkit.WantIs(t, err, syscall.EADDRINUSE)
}

func TestCloseFreesThePort(t *testing.T) {
	address := "127.0.0.1:0"
	for range 2 {
		server, err := Listen(Config{Address: address})
		testkit.Must(t, err)
		address = server.listener.Addr().String()
		testkit.Must(t, server.Close())
	}
}

func TestEveryRouteAgainstEveryToken(t *testing.T) {
	// Written out, so that a route cannot gain or lose a right unnoticed.
	whoMay := map[string]string{
		"GET /healthz": "anyone", "GET /readyz": "anyone", "GET /openapi.yaml": "anyone",

		"POST /jobs": "client", "POST /raw": "client", "POST /batch": "client", "POST /flows": "client", "POST /wait": "client",
		"GET /jobs/{uuid}": "client", "GET /jobs/{uuid}/status": "client", "GET /jobs/{uuid}/reply": "client",
		"GET /jobs/{uuid}/raw": "client", "GET /jobs/{uuid}/frames/{part}/{index}": "client",
		"POST /jobs/{uuid}/cancel": "client", "DELETE /jobs/{uuid}": "client", "POST /bulk/cancel": "client", "POST /bulk/close": "client",

		"POST /work": "worker",

		"GET /metrics": "operator", "GET /status": "operator", "GET /throughput": "operator", "GET /workers": "operator",
		"GET /jobs": "operator", "POST /jobs/{uuid}/retry": "operator", "POST /bulk/retry": "operator",
		"GET /periodic": "operator", "POST /periodic/run": "operator", "GET /jobs/{uuid}/graph": "operator", "GET /failures": "operator",
		"POST /services/pause": "operator", "POST /services/resume": "operator",
		"POST /bulk/cancel?state=pending": "operator", "POST /bulk/close?service=a": "operator", "POST /bulk/close?cursor=": "operator",
	}
	fill := strings.NewReplacer("{uuid}", uuid.Max.String(), "{part}", "request", "{index}", "0")
	for _, set := range []string{"", "operator", "client", "worker", "client worker", "operator client", "operator worker", "operator client worker"} {
		given := map[string]string{}
		for role := range strings.FieldsSeq(set) {
			given[role] = role
		}
		f := start(t, func(c *Config) {
			c.Token, c.ClientToken, c.WorkerToken = given["operator"], given["client"], given["worker"]
		})
		for _, r := range f.server.routes() {
			name := r.method + " " + strings.TrimPrefix(r.path, api.Prefix)
			if whoMay[name] == "" {
				t.Fatalf("the table lacks %s", name)
			}
			for line, role := range whoMay {
				query, ours := strings.CutPrefix(line, name)
				if !ours || query != "" && query[0] != '?' {
					continue
				}
				for _, token := range []string{"", "operator", "client", "worker"} {
					want := http.StatusForbidden
					switch {
					case set == "" || role == "anyone" || given[token] == "operator" || given[token] == role:
						want = 0
					case given[token] == "":
						want = http.StatusUnauthorized
					}
					got := f.ask(r.method+" "+fill.Replace(r.path)+query, "", "Authorization", "Bearer "+token).status
					if got != http.StatusUnauthorized && got != http.StatusForbidden {
						got = 0
					}
					if got != want {
						t.Errorf("with the tokens %q, %s with %q is refused with %d, want %d", set, line, token, got, want)
					}
				}
			}
		}
	}
}

func TestOneTokenForClientsAndWorkers(t *testing.T) {
	f := start(t, func(c *Config) { c.ClientToken, c.WorkerToken = "app", "app" })
	f.ask("POST /api/v1/jobs?service=a", `{"frames": ["x"]}`, "Authorization", "Bearer app").want(201)
	f.ask("POST /api/v1/work", `{"worker": "w"}`, "Authorization", "Bearer app").want(200)
	f.ask("GET /api/v1/jobs", "", "Authorization", "Bearer app").want(403, "start it with --http-token")
	testkit.Must(t, f.store.Close())
	testkit.Same(t, string(f.ask("GET /readyz", "", "Authorization", "Bearer app").want(503).body), "the store takes no writes\n")
}

func TestOnlyTheWholeTokenWillDo(t *testing.T) {
	f := start(t, func(c *Config) { c.Token = "sesame" })
	id := f.put("a", 1, "x")[0]
	for _, header := range []string{"", "Bearer", "Bearer sesam", "Bearer sesame1", "Basic sesame", "sesame"} {
		testkit.WantText(t, f.ask("GET "+jobPath(id), "", "Authorization", header).want(401).header.Get("WWW-Authenticate"), "Bearer")
	}
	f.ask("GET /", "").want(200, "<title>Titanic")
	f.ask("GET "+jobPath(id), "", "Authorization", "bearer sesame").want(200)

	testkit.Must(t, f.store.Close())
	testkit.Same(t, string(f.ask("GET /readyz", "").want(503).body), "the store takes no writes\n")
	f.ask("GET /readyz", "", "Authorization", "Bearer sesame").want(503, "closed")
}

func TestForeignHostsAreRefused(t *testing.T) {
	f := start(t, func(c *Config) { c.Hosts = []string{"Jobs.Example:443"} })
	for host, status := range map[string]int{
		"localhost:1": 200, "LOCALHOST.": 200, "127.0.0.1": 200, "[::1]:9": 200, "jobs.example": 200,
		"other.example": 403, "localhost.other.example": 403, "127.0.0.1.other.example": 403, "192.0.2.1": 403,
	} {
		for _, path := range []string{"/", "/healthz", "/metrics", "/api/v1/jobs"} {
			f.ask("GET "+path, "", "Host", host).want(status)
		}
	}
}

func TestHostsBeyondLoopback(t *testing.T) {
	access, err := newAccessControl(Config{Address: ":5580", Token: "t"}, false, nil)
	testkit.Must(t, err)
	machine, err := os.Hostname()
	testkit.Must(t, err)
	for host, want := range map[string]bool{"192.0.2.1:5580": true, machine: true, "": true, "other.example": false, ":80": false} {
		if err := access.checkHostAndOrigin(&http.Request{Method: http.MethodGet, Host: host}); (err == nil) != want {
			t.Errorf("%q: %v", host, err)
		}
	}
}

func TestCrossSiteWritesAreRefused(t *testing.T) {
	f := start(t)
	job := jobPath(f.put("a", 1, "x")[0])
	for _, header := range [][]string{
		{"Sec-Fetch-Site", "cross-site"}, {"Sec-Fetch-Site", "same-site"}, {"Origin", "http://other.example"}, {"Origin", "null"},
	} {
		f.ask("DELETE "+job, "", header...).want(403)
		f.ask("POST /api/v1/bulk/close?service=a", "", header...).want(403)
		f.ask("POST /api/v1/jobs?service=a", `{"frames": ["x"]}`, header...).want(403)
		for _, path := range []string{"/api/v1/work", "/api/v1/raw?service=a", "/api/v1/batch", "/api/v1/flows", job + "/cancel"} {
			f.ask("POST "+path, `{"worker": "w"}`, append(header, "Content-Type", "text/plain")...).want(403)
		}
	}
	f.wantCounts("a", api.Counts{Pending: 1})
	f.ask("DELETE "+job, "", "Origin", f.server.URL()).want(204)
	testkit.WantText(t, f.ask("GET /", "").header.Get("Content-Security-Policy"), "default-src 'none'")
}

func (f *fixture) dial() net.Conn {
	conn, err := new(net.Dialer).DialContext(f.t.Context(), "tcp", f.address())
	testkit.Must(f.t, err)
	f.t.Cleanup(func() { _ = conn.Close() })
	testkit.Must(f.t, conn.SetDeadline(time.Now().Add(testkit.Timeout)))
	return conn
}

func TestBodiesAreBounded(t *testing.T) {
	f := start(t)
	for _, rest := range []string{
		"Content-Length: 99999999999\r\n\r\n",
		fmt.Sprintf("Transfer-Encoding: chunked\r\n\r\nfffffff\r\n%s", strings.Repeat(" ", int(f.server.submitBodies.each)+1)),
	} {
		conn := f.dial()
		_, err := io.WriteString(conn, "POST /api/v1/jobs HTTP/1.1\r\nHost: localhost\r\n"+rest)
		testkit.Must(t, err)
		line, err := bufio.NewReader(conn).ReadString('\n')
		testkit.Must(t, err)
		testkit.WantText(t, line, " 413 ")
		testkit.Must(t, conn.Close())
	}
}

func TestConnectionsAreBounded(t *testing.T) {
	f := start(t)
	f.server.connections.Add(maxConnections)
	_, err := f.dial().Read(make([]byte, 1))
	testkit.WantIs(t, err, io.EOF)
	testkit.Until(t, "it to be uncounted", func() bool { return f.server.connections.Load() == maxConnections })
	f.server.connections.Add(-1)
	f.ask("GET /healthz", "").want(200)
}

func writeCertificate(t *testing.T, name string) (certFile, keyFile string) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	testkit.Must(t, err)
	template := &x509.Certificate{DNSNames: []string{name}, NotAfter: time.Now().Add(time.Hour)}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	testkit.Must(t, err)
	secret, err := x509.MarshalPKCS8PrivateKey(key)
	testkit.Must(t, err)
	certFile, keyFile = filepath.Join(t.TempDir(), "cert.pem"), filepath.Join(t.TempDir(), "key.pem")
	testkit.Must(t, os.WriteFile(certFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate}), 0o600))
	testkit.Must(t, os.WriteFile(keyFile, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: secret}), 0o600))
	return certFile, keyFile
}

func TestARenewedCertificateIsServedOnceItIsWhole(t *testing.T) {
	certFile, keyFile := writeCertificate(t, "old.example")
	newCert, newKey := writeCertificate(t, "new.example")
	f := start(t, func(c *Config) { c.CertFile, c.KeyFile = certFile, keyFile })
	roots := x509.NewCertPool()
	for _, file := range []string{certFile, newCert} {
		roots.AppendCertsFromPEM([]byte(testkit.ReadFile(t, file)))
	}
	wantServed := func(name string) {
		t.Helper()
		dialer := tls.Dialer{Config: &tls.Config{RootCAs: roots, ServerName: name}}
		conn, err := dialer.DialContext(testkit.Context(t), "tcp", f.address())
		testkit.Must(t, err)
		testkit.Must(t, conn.Close())
		if !f.server.access.knowsHost(name) {
			t.Errorf("%s is a foreign host", name)
		}
	}
	wantServed("old.example")
	testkit.Must(t, os.Rename(newCert, certFile))
	wantServed("old.example")
	testkit.Must(t, os.Remove(keyFile))
	wantServed("old.example")
	testkit.Must(t, os.Rename(newKey, keyFile))
	wantServed("new.example")
}

func TestTheClientSaysWhatIsWrong(t *testing.T) {
	certFile, keyFile := writeCertificate(t, "jobs.example")
	otherCert, _ := writeCertificate(t, "jobs.example")
	secure := start(t, func(c *Config) { c.CertFile, c.KeyFile, c.Token = certFile, keyFile, "sesame" })
	if !secure.server.access.knowsHost("jobs.example") {
		t.Error("the certificate's name is a foreign host")
	}
	plain := start(t).address()
	foreign := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "<html>") }))
	defer foreign.Close()
	_, port, _ := net.SplitHostPort(secure.address())

	for _, c := range []struct {
		config apiclient.Config
		want   string
	}{
		{apiclient.Config{Address: ":" + port, ServerCertFile: certFile, Token: "sesame"}, "no job has this UUID"},
		{apiclient.Config{Address: "http://" + plain + "/"}, "no job has this UUID"},
		{apiclient.Config{Address: secure.address(), ServerCertFile: certFile}, "needs a token"},
		{apiclient.Config{Address: secure.address(), ServerCertFile: certFile, Token: "wrong"}, "refused the token"},
		{apiclient.Config{Address: secure.address(), ServerCertFile: otherCert}, "--http-tls-ca"},
		{apiclient.Config{Address: secure.address(), CAFile: certFile}, "a name that the certificate has"},
		{apiclient.Config{Address: secure.server.URL()}, "--http-tls-ca"},
		{apiclient.Config{Address: secure.address(), CAFile: keyFile}, "holds no certificate"},
		{apiclient.Config{Address: secure.address()}, "wants TLS"},
		{apiclient.Config{Address: "https://" + plain}, "has no TLS"},
		{apiclient.Config{Address: foreign.URL}, "not from Titanic"},
	} {
		client, err := apiclient.NewClient(c.config)
		if err == nil {
			_, err = client.Inspect(testkit.Context(t), wire.ID(uuid.Max))
		}
		testkit.WantError(t, err, c.want)
	}
}

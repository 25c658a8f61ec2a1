package pgtest

import (
	"fmt"
	"net"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/titanic/titanic/internal/testing/proc"
	"github.com/titanic/titanic/internal/testing/testkit"
)

// PgBouncer starts one in front of c that lasts as long as the test, and returns its
// address. It knows the superuser, and shows the certificate if there is one.
// Settings are further lines of its section [pgbouncer].
func (c *Cluster) PgBouncer(t testing.TB, certificate *Certificate, settings ...string) (address string) {
	t.Helper()
	program, err := exec.LookPath("pgbouncer")
	if err != nil {
		program, err = exec.LookPath("/usr/sbin/pgbouncer")
	}
	if err != nil {
		t.Fatal("PgBouncer is not installed: run `make test`, or install the package pgbouncer")
	}
	address = testkit.FreeAddress(t)
	_, port, _ := strings.Cut(address, ":")
	_, clusterPort, _ := strings.Cut(c.Address, ":")
	write := func(name, text string) string {
		path := filepath.Join(c.dir, "pgbouncer-"+port+"-"+name)
		testkit.Must(t, c.programs.writeFile(path, text))
		return path
	}
	lines := []string{
		"[databases]", "* = host=127.0.0.1 port=" + clusterPort,
		"[pgbouncer]", "listen_addr = 127.0.0.1", "listen_port = " + port, "unix_socket_dir =",
		"auth_type = md5", "auth_file = " + write("users", fmt.Sprintf("%q %q\n", "titanic", c.Password)),
	}
	if certificate != nil {
		lines = append(lines, "client_tls_sslmode = require",
			"client_tls_cert_file = "+write("crt", testkit.ReadFile(t, certificate.File)),
			"client_tls_key_file = "+write("key", testkit.ReadFile(t, certificate.KeyFile)))
	}
	process, err := proc.StartAs(c.programs.user, filepath.Join(t.TempDir(), "log"), program, write("ini", strings.Join(append(lines, settings...), "\n")+"\n"))
	testkit.Must(t, err)
	t.Cleanup(process.Kill)
	testkit.Must(t, process.Await(testkit.Context(t), func() error {
		conn, err := new(net.Dialer).DialContext(t.Context(), "tcp", address)
		if err != nil {
			return err
		}
		return conn.Close()
	}))
	return address
}

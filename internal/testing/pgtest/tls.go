package pgtest

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"math/big"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/testing/testkit"
)

// Certificate is one with its key, in files that last as long as the test.
type Certificate struct {
	File, KeyFile string

	parsed *x509.Certificate
	key    *ecdsa.PrivateKey
}

// NewAuthority makes a root certificate.
func NewAuthority(t testing.TB) *Certificate {
	t.Helper()
	return newCertificate(t, nil, &x509.Certificate{
		Subject: pkix.Name{CommonName: "test authority " + rand.Text()},
		IsCA:    true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign | x509.KeyUsageCRLSign,
	})
}

// Issue makes a certificate for a host or a user.
func (c *Certificate) Issue(t testing.TB, name string) *Certificate {
	t.Helper()
	return newCertificate(t, c, &x509.Certificate{Subject: pkix.Name{CommonName: name}, DNSNames: []string{name}})
}

func newCertificate(t testing.TB, issuer *Certificate, template *x509.Certificate) *Certificate {
	t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	testkit.Must(t, err)
	template.NotBefore, template.NotAfter = time.Now().Add(-time.Hour), time.Now().Add(time.Hour)
	if issuer == nil {
		issuer = &Certificate{parsed: template, key: key}
	}
	der, err := x509.CreateCertificate(rand.Reader, template, issuer.parsed, key.Public(), issuer.key)
	testkit.Must(t, err)
	parsed, err := x509.ParseCertificate(der)
	testkit.Must(t, err)
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	testkit.Must(t, err)
	return &Certificate{writePEM(t, "certificate.pem", "CERTIFICATE", der), writePEM(t, "key.pem", "PRIVATE KEY", keyDER), parsed, key}
}

// RevocationList returns the path of one that is current until a time. It is alone
// in its directory, under a name such as `openssl rehash` gives.
func (c *Certificate) RevocationList(t testing.TB, until time.Time, revoked ...*Certificate) string {
	t.Helper()
	list := &x509.RevocationList{Number: big.NewInt(1), ThisUpdate: until.Add(-2 * time.Hour), NextUpdate: until}
	for _, certificate := range revoked {
		list.RevokedCertificateEntries = append(list.RevokedCertificateEntries,
			x509.RevocationListEntry{SerialNumber: certificate.parsed.SerialNumber, RevocationTime: list.ThisUpdate})
	}
	der, err := x509.CreateRevocationList(rand.Reader, list, c.parsed, c.key)
	testkit.Must(t, err)
	return writePEM(t, "0123abcd.r0", "X509 CRL", der)
}

func writePEM(t testing.TB, name, kind string, der []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	testkit.Must(t, os.WriteFile(path, pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}), 0o600))
	return path
}

// NewTLS starts a cluster that lasts as long as the test, and that only the superuser can
// use without TLS. The user certified logs in with a certificate from the authority.
func NewTLS(t testing.TB, authority, server *Certificate, settings ...string) *Cluster {
	t.Helper()
	return startFor(t, Options{
		Settings: append([]string{"ssl = on", "ssl_ca_file = 'root.crt'"}, settings...),
		files: map[string]string{
			"root.crt": testkit.ReadFile(t, authority.File), "server.crt": testkit.ReadFile(t, server.File), "server.key": testkit.ReadFile(t, server.KeyFile),
			"pg_hba.conf": "host all,replication titanic all md5\nhostssl all certified all cert\nhostssl all all all md5\n",
		},
	})
}

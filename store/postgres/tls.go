package postgres

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
)

// encryptions lists what sslmode has one host tried with, in order. Nil is no TLS.
func encryptions(config *pgx.ConnConfig) []*tls.Config {
	all := []*tls.Config{config.TLSConfig}
	for _, fallback := range config.Fallbacks {
		all = append(all, fallback.TLSConfig)
	}
	return all
}

var tlsVersions = map[string]uint16{"": 0, "tlsv1": tls.VersionTLS10, "tlsv1.1": tls.VersionTLS11, "tlsv1.2": tls.VersionTLS12, "tlsv1.3": tls.VersionTLS13}

// restrictTLS applies the options for TLS that the driver does not.
func (o connOptions) restrictTLS(config *tls.Config) error {
	for name, version := range map[string]*uint16{"ssl_min_protocol_version": &config.MinVersion, "ssl_max_protocol_version": &config.MaxVersion} {
		var known bool
		if *version, known = tlsVersions[strings.ToLower(o[name])]; !known {
			return badOption(name, "is not valid: give TLSv1, TLSv1.1, TLSv1.2 or TLSv1.3")
		}
	}
	if config.MaxVersion != 0 && config.MaxVersion < cmp.Or(config.MinVersion, tls.VersionTLS12) {
		return badOption("ssl_max_protocol_version", "is not valid: it is below ssl_min_protocol_version, whose default is TLSv1.2")
	}

	// The driver ignores sslrootcert if sslmode is allow or prefer.
	verifies := o["sslrootcert"] != "" || !config.InsecureSkipVerify || config.VerifyPeerCertificate != nil
	if !verifies {
		if o["sslcrl"] != "" || o["sslcrldir"] != "" {
			return errors.New("the PostgreSQL options sslcrl and sslcrldir (or PGSSLCRL and PGSSLCRLDIR) have no effect unless the certificate is verified: set sslrootcert")
		}
		return nil
	}
	lists, err := o.revocationLists()
	config.VerifyConnection = func(state tls.ConnectionState) error {
		if err := verifyChain(state.PeerCertificates, config.RootCAs, lists); err != nil {
			return &tls.CertificateVerificationError{UnverifiedCertificates: state.PeerCertificates, Err: err}
		}
		return nil
	}
	return err
}

// hashedList is the name that `openssl rehash` gives a revocation list.
var hashedList = regexp.MustCompile(`^[0-9a-f]{8}\.r\d+$`)

// revocationLists reads sslcrl and sslcrldir, or else libpq's default file if there is one.
func (o connOptions) revocationLists() (lists []*pkix.CertificateList, _ error) { //nolint:staticcheck,nolintlint // see below
	var paths []string
	if o["sslcrl"] != "" {
		paths = append(paths, o["sslcrl"])
	}
	if dir := o["sslcrldir"]; dir != "" {
		entries, err := os.ReadDir(dir)
		if err != nil {
			return nil, badOption("sslcrldir", "cannot be read: "+err.Error())
		}
		for _, entry := range entries {
			if hashedList.MatchString(entry.Name()) {
				paths = append(paths, filepath.Join(dir, entry.Name()))
			}
		}
		if len(paths) == 0 {
			return nil, badOption("sslcrldir", "names a directory with no revocation list: run openssl rehash on it")
		}
	}
	if usual := inHome(".postgresql/root.crl"); len(paths) == 0 {
		if _, err := os.Stat(usual); err == nil {
			paths = append(paths, usual)
		}
	}
	for _, path := range paths {
		text, err := os.ReadFile(path)
		if err != nil {
			return nil, badOption("sslcrl", "cannot be read: "+err.Error())
		}
		before := len(lists)
		for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
			if block.Type != "X509 CRL" {
				continue
			}
			list, err := x509.ParseDERCRL(block.Bytes) //nolint:staticcheck // its successor refuses version 1, which OpenSSL still writes
			if err != nil {
				return nil, badOption("sslcrl", "is not valid: "+path+": "+err.Error())
			}
			lists = append(lists, list)
		}
		if len(lists) == before {
			return nil, badOption("sslcrl", "is not valid: "+path+" has no revocation list in PEM form")
		}
	}
	return lists, nil
}

// verifyChain checks that the database's certificates lead to a root. If there are
// revocation lists, each issuer on the way must have one that is current, as in libpq.
func verifyChain(sent []*x509.Certificate, roots *x509.CertPool, lists []*pkix.CertificateList) error { //nolint:staticcheck,nolintlint // see revocationLists
	intermediates := x509.NewCertPool()
	for _, certificate := range sent[1:] {
		intermediates.AddCert(certificate)
	}
	chains, err := sent[0].Verify(x509.VerifyOptions{Roots: roots, Intermediates: intermediates})
	if err != nil || len(lists) == 0 {
		return err
	}
	check := func(certificate, issuer *x509.Certificate) error {
		err := fmt.Errorf("sslcrl has no current revocation list from %q", issuer.Subject)
		for _, list := range lists {
			if issuer.CheckCRLSignature(list) != nil { //nolint:staticcheck,nolintlint // see revocationLists
				continue
			}
			for _, revoked := range list.TBSCertList.RevokedCertificates {
				if revoked.SerialNumber.Cmp(certificate.SerialNumber) == 0 {
					return fmt.Errorf("sslcrl says that the certificate of %q is revoked", certificate.Subject)
				}
			}
			if next := list.TBSCertList.NextUpdate; next.IsZero() || time.Now().Before(next) {
				err = nil
			}
		}
		return err
	}
	for _, chain := range chains {
		err = check(chain[0], chain[min(1, len(chain)-1)]) // a chain of one is its own issuer
		for i := 2; i < len(chain) && err == nil; i++ {
			err = check(chain[i-1], chain[i])
		}
		if err == nil {
			break
		}
	}
	return err
}

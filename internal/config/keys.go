package config

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/titanic/titanic/curve"
)

// The endings of the names of key files, as in pyzmq.
const (
	PublicKeySuffix = ".key"
	SecretKeySuffix = ".key_secret"
)

// keySettings are the CurveZMQ settings as given: keys or paths.
type keySettings struct {
	secretFile, server          string
	clients, workers, operators []string
}

// plainPath has none of Z85's odd signs, and no capitals. One key in 10^13 is like that.
var plainPath = regexp.MustCompile(`^[a-z0-9./-]*$`)

// isKey tells a key from a path, which may happen to be 40 characters of Z85.
// Where that is still in doubt, a file that exists wins.
func isKey(text string) bool {
	_, err := curve.ParsePublicKey(text)
	return err == nil && !plainPath.MatchString(text)
}

func keyOrPath(into *string) value {
	v := anyText(into, "KEY")
	v.isPath = func(text string) bool { return text != "" && !isKey(text) }
	return v
}

// keyFile keeps a secret that was given in place of its file out of messages.
func keyFile(into *string) value {
	pasted := func(text string) bool {
		_, err := os.Stat(text)
		return err != nil && isKey(text)
	}
	v := checked(into, "FILE", func(text string) error {
		if pasted(text) {
			return errors.New("it looks like a key; give the name of the key's file, which titanic keygen writes")
		}
		return nil
	})
	v.isPath = func(text string) bool { return text != "" && !pasted(text) }
	return v
}

func (s *Settings) readKeys(set Set) error {
	if !set.has("curve-key-file") {
		return nil
	}
	if s.keys.secretFile == "" {
		for _, name := range []string{"curve-server-key", "allow-client", "allow-worker", "allow-operator"} {
			if set.has(name) && s.given(name) {
				return fmt.Errorf("%s needs --curve-key-file as well, or nothing is secured; see titanic keygen --help", s.origin(name))
			}
		}
		return nil
	}
	secret, err := s.readSecretKey()
	if err != nil {
		return fmt.Errorf("%s: %w", s.origin("curve-key-file"), err)
	}
	var errs []error
	read := func(name string, texts ...string) (keys []curve.PublicKey) {
		for _, text := range texts {
			found, err := s.readPublicKeys(text, s.sources[name])
			if err != nil {
				errs = append(errs, fmt.Errorf("%s: %w", s.origin(name), err))
			}
			keys = append(keys, found...)
		}
		return keys
	}
	s.CurveClient = &curve.Client{Secret: secret, Server: secret.Public()}
	if s.keys.server != "" {
		if keys := read("curve-server-key", s.keys.server); len(keys) == 1 {
			s.CurveClient.Server = keys[0]
		} else if errs == nil {
			return fmt.Errorf("%s: %s holds %d keys; give the server's alone", s.origin("curve-server-key"), s.keys.server, len(keys))
		}
	}
	if set.serves() {
		s.CurveServer = &curve.Server{Secret: secret, Clients: read("allow-client", s.keys.clients...),
			Workers: read("allow-worker", s.keys.workers...), Operators: read("allow-operator", s.keys.operators...)}
	}
	return errors.Join(errs...)
}

func (s *Settings) readSecretKey() (curve.SecretKey, error) {
	name := s.keys.secretFile
	text, err := readText(name)
	if err != nil {
		return curve.SecretKey{}, err
	}
	if info, err := os.Stat(name); err == nil && info.Mode().IsRegular() && info.Mode()&0o004 != 0 {
		s.Warnings = append(s.Warnings, fmt.Sprintf("every user can read the secret key in %s; run chmod 600 on it", name))
	}
	file, err := parseKeyFile(text)
	if err != nil {
		return curve.SecretKey{}, fmt.Errorf("%s: %w", name, err)
	}
	if file.secret.IsZero() && !file.labelled && len(file.public) == 1 { // a bare key
		return curve.ParseSecretKey(file.public[0].String())
	}
	if file.secret.IsZero() {
		return curve.SecretKey{}, fmt.Errorf("%s holds no secret key; give the file whose name ends in %s", name, SecretKeySuffix)
	}
	return file.secret, nil
}

// readPublicKeys takes a key, a file of keys, or a directory of such files.
func (s *Settings) readPublicKeys(text string, source Source) ([]curve.PublicKey, error) {
	name := text
	if isKey(text) {
		name = s.locate(text, source)
	}
	info, err := os.Stat(name)
	switch {
	case err != nil && isKey(text):
		key, err := curve.ParsePublicKey(text)
		return []curve.PublicKey{key}, err
	case errors.Is(err, fs.ErrNotExist):
		return nil, fmt.Errorf("it is not a key of 40 characters (quote keys in shells and files), nor a file: %w", err)
	case err != nil:
		return nil, err
	case !info.IsDir():
		return readPublicKeyFile(name)
	}
	entries, err := os.ReadDir(name)
	if err != nil {
		return nil, err
	}
	var keys []curve.PublicKey
	for _, entry := range entries {
		// Only *.key counts, so that an editor's backup or a renamed file lets no one in.
		if filepath.Ext(entry.Name()) == PublicKeySuffix && !strings.HasPrefix(entry.Name(), ".") {
			found, err := readPublicKeyFile(filepath.Join(name, entry.Name()))
			if err != nil {
				return nil, err
			}
			keys = append(keys, found...)
		}
	}
	if keys == nil {
		s.Warnings = append(s.Warnings, fmt.Sprintf("%s has no *.key file with a key, so it lets no one in", name))
	}
	return keys, nil
}

func readPublicKeyFile(name string) ([]curve.PublicKey, error) {
	text, err := readText(name)
	if err != nil {
		return nil, err
	}
	file, err := parseKeyFile(text)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return file.public, nil
}

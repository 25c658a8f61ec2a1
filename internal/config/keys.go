package config

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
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

// plainPath has none of Z85's punctuation, and no capitals. One key in 10^13 is like that.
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
	file, err := s.readKeyFile(name)
	if err != nil {
		return curve.SecretKey{}, err
	}
	if info, err := os.Stat(name); err == nil && info.Mode().IsRegular() && info.Mode()&0o004 != 0 {
		s.Warnings = append(s.Warnings, fmt.Sprintf("every user can read the secret key in %s; run chmod 600 on it", name))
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
		name = s.resolvePath(text, source)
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
		file, err := s.readKeyFile(name)
		return file.public, err
	}
	entries, err := os.ReadDir(name)
	if err != nil {
		return nil, err
	}
	var keys []curve.PublicKey
	for _, entry := range entries {
		// Only *.key counts, so that an editor's backup or a renamed file lets no one in.
		if filepath.Ext(entry.Name()) == PublicKeySuffix && !strings.HasPrefix(entry.Name(), ".") {
			file, err := s.readKeyFile(filepath.Join(name, entry.Name()))
			if err != nil {
				return nil, err
			}
			keys = append(keys, file.public...)
		}
	}
	if keys == nil {
		s.Warnings = append(s.Warnings, fmt.Sprintf("%s has no *.key file with a key, so it lets no one in", name))
	}
	return keys, nil
}

func (s *Settings) readKeyFile(name string) (keysInFile, error) {
	text, err := s.readText(name)
	if err != nil {
		return keysInFile{}, err
	}
	file, err := parseKeyFile(text)
	if err != nil {
		err = fmt.Errorf("%s: %w", name, err)
	}
	return file, err
}

// FormatKeyFiles returns the two files of a key, as the certificates that CZMQ
// and pyzmq read.
func FormatKeyFiles(key curve.SecretKey) (public, secret string) {
	body := "metadata\ncurve\n    public-key = \"" + key.Public().String() + "\"\n"
	return "# A public CurveZMQ key. Give it to the other side.\n" + body,
		"# A secret CurveZMQ key. Give it to no one.\n" + body + "    secret-key = \"" + key.Reveal() + "\"\n"
}

// keysInFile is what a certificate or a list of keys holds.
type keysInFile struct {
	public   []curve.PublicKey
	secret   curve.SecretKey
	labelled bool // a certificate, which says what each key is
}

// parseKeyFile reads certificates, or one bare key on each line. Its errors
// repeat nothing from the text, which may be secret.
func parseKeyFile(text string) (keysInFile, error) {
	var file keysInFile
	inMetadata := false
	for i, line := range strings.Split(text, "\n") {
		words := strings.Fields(line)
		if len(words) == 0 || inMetadata && (line[0] == ' ' || line[0] == '\t') {
			continue
		}
		label, key, _ := strings.Cut(line, "=")
		key, _, _ = strings.Cut(strings.TrimSpace(key), " ")
		label, key = strings.TrimSpace(label), strings.Trim(key, `"'`)
		inMetadata = label == "metadata"
		var err error
		switch {
		case label == "metadata", label == "curve":
		case label == "secret-key":
			file.secret, err = curve.ParseSecretKey(key)
		case label == "public-key":
			file.labelled = true
			err = file.add(key)
		// Z85 has "#", but no key starts with it: the first five digits would be over 32 bits.
		case words[0][0] != '#':
			err = file.add(strings.Trim(words[0], `"'`))
		}
		if err != nil {
			return keysInFile{}, fmt.Errorf("line %d: %w", i+1, err)
		}
	}
	if !file.secret.IsZero() && file.labelled && !slices.Contains(file.public, file.secret.Public()) {
		return keysInFile{}, errors.New("the public key does not belong to the secret key; make a new pair with titanic keygen")
	}
	return file, nil
}

func (f *keysInFile) add(text string) error {
	key, err := curve.ParsePublicKey(text)
	f.public = append(f.public, key)
	return err
}

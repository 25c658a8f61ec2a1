package config

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/titanic/titanic/curve"
)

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

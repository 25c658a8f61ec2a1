package config

import (
	"os"
	"strings"
	"testing"

	"github.com/titanic/titanic/curve"
	"github.com/titanic/titanic/internal/testing/testkit"
)

// awkwardKey has the signs that mean something to shells, YAML and paths.
const awkwardKey = "!a#:/*b=.-&c[]{}d<>$e@%()?f^+#:g/.#=h::#"

func newKeyFiles(t *testing.T, name string) curve.SecretKey {
	t.Helper()
	key, err := curve.NewSecretKey()
	testkit.Must(t, err)
	public, secret := FormatKeyFiles(key)
	write(t, name+PublicKeySuffix, public)
	write(t, name+SecretKeySuffix, secret)
	return key
}

func TestKeysFromTextFilesAndDirectories(t *testing.T) {
	awkward, err := curve.ParsePublicKey(awkwardKey)
	testkit.Must(t, err)
	dir := t.TempDir()
	own, a, b := newKeyFiles(t, dir+"/server"), newKeyFiles(t, dir+"/my keys/a").Public(), newKeyFiles(t, dir+"/my keys/b").Public()
	write(t, dir+"/my keys/revoked.key.old", awkwardKey)
	write(t, dir+"/list", "\ufeff# staff\r\n"+awkwardKey+" # laptop\r\n\r\n"+a.String()+"\r\n")
	file := "--config=" + write(t, dir+"/t.yaml", "curve-key-file: server.key_secret\nallow-client: my keys\nallow-worker: [list]\nallow-operator: '"+awkwardKey+"'")

	s := mustLoad(t, Serve, file)
	testkit.Same(t, *s.CurveServer, curve.Server{Secret: own, Clients: []curve.PublicKey{a, b}, Workers: []curve.PublicKey{awkward, a}, Operators: []curve.PublicKey{awkward}})
	testkit.Same(t, *s.CurveClient, curve.Client{Secret: own, Server: own.Public()})
	testkit.Same(t, s.Warnings, nil)

	for _, separator := range []string{",", " "} {
		t.Setenv("TITANIC_ALLOW_OPERATOR", awkwardKey+separator+b.String())
		testkit.Same(t, mustLoad(t, Serve, file).CurveServer.Operators, []curve.PublicKey{awkward, b})
	}
	s = mustLoad(t, Client, "--curve-key-file", write(t, "bare", own.Reveal()+"\n"), "--curve-server-key", dir+"/my keys/a.key")
	testkit.Same(t, *s.CurveClient, curve.Client{Secret: own, Server: a})
	testkit.Same(t, s.CurveServer, nil)

	testkit.Must(t, os.Chmod(dir+"/server.key_secret", 0o644))
	testkit.Same(t, strings.Count(strings.Join(mustLoad(t, Client, file).Warnings, ""), "chmod 600"), 1)
}

func TestKeyFaultsAreNamedAndLeakNothing(t *testing.T) {
	dir := t.TempDir()
	t.Chdir(dir)
	own, other := newKeyFiles(t, dir+"/own"), newKeyFiles(t, dir+"/other")
	write(t, dir+"/short", own.Reveal()[:39])
	write(t, dir+"/mixed", "curve\n  public-key = "+other.Public().String()+"\n  secret-key = "+own.Reveal())
	write(t, dir+"/two", awkwardKey+"\n"+other.Public().String())
	for arg, want := range map[string]string{
		"--curve-key-file=own.key":                   "holds no secret key",
		"--curve-key-file=absent":                    "no such file",
		"--curve-key-file=short":                     "line 1",
		"--curve-key-file=mixed":                     "does not belong",
		"--curve-key-file=0" + own.Reveal()[1:]:      "looks like a key",
		"--curve-server-key=two":                     "holds 2 keys",
		"--allow-client=" + awkwardKey[:2]:           "not a key of 40 characters",
		"--allow-worker=short":                       "39 characters",
		"--allow-client=/tmp/absent/absent/absent/x": "no such file",
		// Forty characters of Z85, as it happens.
		"--allow-client=/etc/titanic/absent/allowed-clients/keys": "no such file",
	} {
		_, err := load(t, Serve, "--curve-key-file=own.key_secret", arg)
		if testkit.WantError(t, err, strings.Split(arg, "=")[0], want); err != nil && strings.Contains(err.Error(), own.Reveal()[5:20]) {
			t.Errorf("%v shows the secret", err)
		}
	}
}

func FuzzKeyFile(f *testing.F) {
	f.Add(awkwardKey + " # laptop")
	f.Add("metadata\n  name = x\ncurve\n  public-key = \"" + awkwardKey + "\"\n")
	f.Fuzz(func(t *testing.T, text string) {
		file, _ := parseKeyFile(text)
		for _, key := range file.public {
			if !strings.Contains(text, key.String()) {
				t.Fatalf("%q lets in %v", text, key)
			}
		}
	})
}

package packaging

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/spf13/pflag"

	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/internal/testing/testkit"
)

func loadSettings(t *testing.T, path string) config.Settings {
	t.Helper()
	flags := pflag.NewFlagSet("serve", pflag.ContinueOnError)
	config.Serve.AddFlags(flags)
	testkit.Must(t, flags.Parse([]string{"--config", path}))
	settings, err := config.Serve.Load(flags)
	testkit.Must(t, err)
	return settings
}

func TestSampleConfigLoads(t *testing.T) {
	s, defaults := loadSettings(t, "titanic.yaml"), config.Default()
	if s.Data != "/var/lib/titanic" || s.Bind != defaults.Bind || s.HTTP != defaults.HTTP || len(s.Warnings) > 0 {
		t.Errorf("got %+v", s)
	}
}

func TestSampleConfigLoadsWithAllItsExamples(t *testing.T) {
	dir := t.TempDir()
	text := regexp.MustCompile(`(?m)^#(\S|  )`).ReplaceAllString(testkit.ReadFile(t, "titanic.yaml"), "$1")
	testkit.Must(t, os.WriteFile(filepath.Join(dir, "titanic.yaml"), []byte(strings.ReplaceAll(text, "/etc/titanic", dir)), 0o600))
	// Any 40 characters of Z85 are a key.
	for _, name := range []string{"server" + config.SecretKeySuffix, "clients", "workers", "token"} {
		testkit.Must(t, os.WriteFile(filepath.Join(dir, name), []byte(strings.Repeat(name[:1], 40)), 0o600))
	}
	s := loadSettings(t, filepath.Join(dir, "titanic.yaml"))
	if s.Postgres == "" || s.CurveServer == nil || s.HTTPToken == "" || s.Services["mail.send"].Concurrency != 4 || len(s.Periodic) != 1 {
		t.Errorf("got %+v", s)
	}
}

package config

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/pflag"
	"github.com/spf13/viper"
)

// fileFlag names the configuration file.
const fileFlag = "config"

// itemSeparator joins a list's items on their way through Viper. No argument
// or environment variable can hold it.
const itemSeparator = "\x00"

// AddFlags gives flags the set's settings, --config, --log-format and -v.
func (set Set) AddFlags(flags *pflag.FlagSet) {
	for _, name := range set {
		if !slices.Contains(All, name) {
			panic("config: no setting is named " + name)
		}
	}
	for _, row := range table {
		if !set.has(row.name) {
			continue
		}
		help, short := row.help, ""
		if !set.serves() {
			help = cmp.Or(row.clientHelp, help)
		}
		if row.name == "verbose" {
			short = "v"
		}
		v := row.value(new(Settings))
		flag := flags.VarPF(&flagText{kind: v.kind, isList: v.isList}, row.name, short, help)
		if v.kind == boolKind {
			flag.NoOptDefVal = "true"
		} else {
			flag.DefValue = row.defaultText
		}
	}
	flags.Var(&flagText{kind: "FILE"}, fileFlag, "YAML, TOML or JSON file of settings (default $"+envName(fileFlag)+")")
}

// flagText only collects what was typed, so that all sources are parsed alike.
type flagText struct {
	kind   string
	isList bool
	texts  []string
}

func (f *flagText) Type() string   { return f.kind }
func (f *flagText) String() string { return strings.Join(f.texts, itemSeparator) }

func (f *flagText) Set(text string) error {
	if !f.isList {
		f.texts = nil
	}
	f.texts = append(f.texts, text)
	return nil
}

// Load reads the settings for a command whose flags, from AddFlags, are parsed.
// It checks the whole file, but only those variables, and reads only those key
// and token files, that concern the command. The error names every fault found,
// and wraps an *fs.PathError if a file could not be read.
func (set Set) Load(flags *pflag.FlagSet) (Settings, error) {
	return (&loader{set: set, flags: flags, pipes: map[string]string{}}).load()
}

// loader is what a command's settings were read with, to read them again.
type loader struct {
	set    Set
	flags  *pflag.FlagSet
	pipes  map[string]string // the texts of the files that can be read only once
	loaded bool
}

// readText reads a file that the settings name.
func (s *Settings) readText(name string) (string, error) {
	if text, read := s.loader.pipes[name]; read {
		return text, nil
	}
	info, err := os.Stat(name)
	if err != nil || info.Mode().IsRegular() {
		return readText(name)
	}
	if s.loader.loaded { // A pipe with no writer would block the server's stopping.
		return "", fmt.Errorf("%s is not a regular file; use one, or restart", name)
	}
	s.loader.pipes[name], err = readText(name)
	return s.loader.pipes[name], err
}

func (l *loader) load() (Settings, error) {
	s, set, flags := Default(), l.set, l.flags
	s.loader, s.sources = l, map[string]Source{}
	s.Warnings = misspeltVariables()
	if s.file = os.Getenv(envName(fileFlag)); flags.Changed(fileFlag) {
		s.file = flags.Lookup(fileFlag).Value.String()
	}
	layers := viper.New()
	if s.file != "" {
		texts, err := s.readFile()
		if err = cmp.Or(err, layers.MergeConfigMap(texts)); err != nil {
			return Settings{}, err
		}
	}
	var errs []error
	for _, row := range table {
		source, err := set.bind(layers, flags, row.name)
		if s.sources[row.name] = source; err == nil && source != FromDefault {
			err = s.assign(row, layers.GetString(row.name), source)
		}
		if err != nil {
			errs = append(errs, fmt.Errorf("%s: %w", s.origin(row.name), err))
		}
	}
	if err := errors.Join(errs...); err != nil {
		return Settings{}, err
	}
	if err := s.reconcile(set); err != nil {
		return Settings{}, err
	}
	if err := errors.Join(s.readTokens(set), s.readKeys(set)); err != nil {
		return Settings{}, err
	}
	l.loaded = true
	return s, nil
}

// bind adds a setting's variable and flag to layers, and says which layer wins.
func (set Set) bind(layers *viper.Viper, flags *pflag.FlagSet, name string) (source Source, err error) {
	if layers.InConfig(name) {
		source = FromFile
	}
	// Clients look at two of a server's settings to find it.
	locatesServer := name == "bind" && set.has("broker") || name == "http-tls-cert" && set.has("http")
	if (set.has(name) || locatesServer) && os.Getenv(envName(name)) != "" {
		source, err = FromEnvironment, layers.BindEnv(name, envName(name))
	}
	// A command may have a flag of its own with the name of a setting it does not take.
	if set.has(name) && flags.Changed(name) {
		source, err = FromFlag, layers.BindPFlag(name, flags.Lookup(name))
	}
	return source, err
}

func (s *Settings) assign(row setting, text string, source Source) error {
	v := row.value(s)
	items := []string{strings.TrimSpace(text)}
	if v.isList {
		items = strings.Split(text, itemSeparator)
		if source != FromFile {
			items = splitList(strings.Join(items, ","), v)
		}
	} else if items[0] == "" && row.defaultText != "" {
		return fmt.Errorf("it is empty; give a value, or leave it out for %s", row.defaultText)
	}
	for _, item := range items {
		if v.isList && item == "" {
			continue
		}
		if v.isPath != nil && v.isPath(item) {
			item = s.resolvePath(item, source)
		}
		if err := v.Set(item); err != nil {
			return err
		}
	}
	return nil
}

// splitList cuts at commas and line ends, which no Z85 key holds, and at
// spaces if every word is a value in its own right.
func splitList(text string, v value) []string {
	var items []string
	for item := range strings.FieldsFuncSeq(text, func(r rune) bool { return r == ',' || r == '\n' }) {
		words := strings.Fields(item)
		partial := func(word string) bool {
			return v.isPath != nil && v.isPath(word) || strings.Contains(item, "://") && !strings.Contains(word, "://")
		}
		if slices.ContainsFunc(words, partial) {
			words = []string{strings.TrimSpace(item)}
		}
		items = append(items, words...)
	}
	return items
}

// resolvePath expands "~/", and starts a file's relative paths at that file, so
// that it means the same from any directory.
func (s *Settings) resolvePath(name string, source Source) string {
	if rest, ok := strings.CutPrefix(name, "~/"); ok {
		if home, err := os.UserHomeDir(); err == nil {
			return filepath.Join(home, rest)
		}
	}
	if source != FromFile || filepath.IsAbs(name) {
		return name
	}
	if info, err := os.Stat(s.file); err != nil || !info.Mode().IsRegular() { // a pipe is in no directory
		return name
	}
	return filepath.Join(filepath.Dir(s.file), name)
}

// origin names a setting as the user wrote it.
func (s *Settings) origin(name string) string {
	switch s.sources[name] {
	case FromFile:
		return name + " in " + s.file
	case FromEnvironment:
		return envName(name)
	default:
		return "--" + name
	}
}

// misspeltVariables only warns: Titanic's own workers and orchestrators set
// other variables with the prefix.
func misspeltVariables() (warnings []string) {
	known := slices.Concat(All, common, Set{fileFlag})
	for _, entry := range os.Environ() {
		variable, _, _ := strings.Cut(entry, "=")
		if rest, ok := strings.CutPrefix(variable, envPrefix); ok {
			if name := closest(rest, known); name != "" && envName(name) != variable && !strings.HasSuffix(rest, "_PORT") {
				warnings = append(warnings, fmt.Sprintf("%s is not a setting and is ignored; did you mean %s?", variable, envName(name)))
			}
		}
	}
	return warnings
}

package config

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"unicode"
)

// The file's sections, which have no flags.
const (
	defaultsKey = "defaults"
	servicesKey = "services"
	periodicKey = "periodic"
)

// fileReader walks a file's tree and collects all of its faults.
type fileReader struct {
	name string
	errs []error
}

// readFile fills the sections, and returns the other settings' texts for Viper.
func (s *Settings) readFile() (map[string]any, error) {
	text, err := s.readText(s.file)
	if err != nil {
		return nil, fmt.Errorf("cannot read the settings: %w", err)
	}
	return s.parseFile(text)
}

func parseNamed(name, text string) (node, error) {
	tree, err := parseTree(name, text)
	if err != nil {
		// Text pasted from a page has these, and they cannot be seen.
		if before, _, found := strings.Cut(text, "\u00a0"); found {
			err = fmt.Errorf("%w; line %d has a no-break space, so type that space again", err, 1+strings.Count(before, "\n"))
		}
		return node{}, fmt.Errorf("%s: %w", name, err)
	}
	return tree, nil
}

func (s *Settings) parseFile(text string) (map[string]any, error) {
	tree, err := parseNamed(s.file, text)
	if err != nil {
		return nil, err
	}
	r := fileReader{name: s.file}
	keys := r.keys(tree, "", slices.Concat(All, common, Set{defaultsKey, servicesKey, periodicKey}))
	texts := map[string]any{}
	for _, row := range table {
		n, ok := keys[row.name]
		if !ok {
			continue
		}
		// A value is checked even if a flag overrides it today.
		scratch := Settings{file: s.file}
		text, err := n.settingText(row.value(&scratch))
		if err == nil {
			err = scratch.assign(row, text, FromFile)
		}
		r.addError(n, row.name, err)
		texts[row.name] = text
	}
	s.Defaults = r.service(keys[defaultsKey], defaultsKey, s.Defaults)
	s.Services = r.services(keys[servicesKey], s.Defaults)
	for _, name := range slices.Sorted(maps.Keys(s.Services)) {
		if strings.Contains(name, "*") {
			s.Warnings = append(s.Warnings, fmt.Sprintf(`%s: %s: %q is no pattern, and applies only to a service of that very name; `+
				`put settings for every service under "%s:"`, s.file, servicesKey, name, defaultsKey))
		}
	}
	s.Periodic = r.periodic(keys[periodicKey])
	return texts, errors.Join(r.errs...)
}

// addError records err, unless it is nil, at a location such as `services: "mail": rate`.
func (r *fileReader) addError(n node, location string, err error) {
	if err == nil {
		return
	}
	where := r.name
	if n.line > 0 {
		where += fmt.Sprintf(":%d", n.line)
	}
	r.errs = append(r.errs, fmt.Errorf("%s: %w", within(where, location), err))
}

func within(outer, inner string) string {
	if outer == "" || inner == "" {
		return outer + inner
	}
	return outer + ": " + inner
}

// keys returns a mapping's children under their proper names, less those with no value.
func (r *fileReader) keys(parent node, location string, known []string) map[string]node {
	if parent.shape != mapping && parent.shape != null {
		r.addError(parent, location, fmt.Errorf(`want keys with values, written as "KEY: VALUE"; the keys here are %.120s`, strings.Join(known, ", ")))
		return nil
	}
	found, spelt := map[string]node{}, map[string]string{}
	for _, n := range parent.children {
		key := normalizeKey(n.key)
		at := slices.IndexFunc(known, func(name string) bool { return normalizeKey(name) == key })
		if at < 0 {
			r.addError(n, location, unknownKey(n, known))
			continue
		}
		name := known[at]
		if first, twice := spelt[name]; twice {
			r.addError(n, location, fmt.Errorf("%s is given twice, as %q and %q; keep one", name, first, n.key))
		}
		if spelt[name] = n.key; n.shape != null {
			found[name] = n
		}
	}
	return found
}

func unknownKey(n node, known []string) error {
	if name := closest(n.key, known); name != "" {
		return fmt.Errorf("unknown key %.64q; did you mean %q?", n.key, name)
	}
	return fmt.Errorf("unknown key %.64q; the keys here are %s", n.key, strings.Join(slices.Sorted(slices.Values(known)), ", "))
}

func (n node) scalarText() (string, error) {
	if n.shape != scalar {
		return "", errors.New("want one value, not a list or further keys; quote a value that has brackets or braces")
	}
	return n.text, nil
}

// items takes one value or a list of them.
func (n node) items() []node {
	if n.shape == list || n.shape == null {
		return n.children
	}
	return []node{n}
}

// texts are the texts of n.items.
func (n node) texts() ([]string, error) {
	items := n.items()
	texts := make([]string, len(items))
	for i, item := range items {
		if item.shape != scalar {
			return nil, errors.New("want a value or a list of values; quote a value that has signs such as { or #")
		}
		texts[i] = item.text
	}
	return texts, nil
}

func (n node) settingText(v value) (string, error) {
	if !v.isList {
		return n.scalarText()
	}
	texts, err := n.texts()
	if n.shape == scalar {
		texts = splitList(n.text, v)
	}
	for i := range texts {
		texts[i] = strings.TrimSpace(texts[i])
	}
	return strings.Join(texts, itemSeparator), err
}

// normalizeKey makes max-size, max_size, MAX_SIZE and maxSize one key.
func normalizeKey(key string) string {
	return strings.Map(func(r rune) rune {
		if r == '-' || r == '_' {
			return -1
		}
		return unicode.ToLower(r)
	}, strings.TrimSpace(key))
}

// closest returns the known name that key is most likely a misspelling of, or "".
func closest(key string, known []string) (best string) {
	key = normalizeKey(key)
	least := min(len(key)/4, 2) + 1
	for _, name := range known {
		if len(key) <= len(name)+2 {
			if d := editDistance(key, normalizeKey(name)); d < least {
				best, least = name, d
			}
		}
	}
	return best
}

// editDistance counts the letters to add, drop, change or swap to turn a into b.
func editDistance(a, b string) int {
	d := make([][]int, len(a)+1)
	for i := range d {
		d[i] = make([]int, len(b)+1)
		for j := range d[i] {
			switch {
			case i == 0 || j == 0:
				d[i][j] = i + j
			case a[i-1] == b[j-1]:
				d[i][j] = d[i-1][j-1]
			default:
				d[i][j] = 1 + min(d[i-1][j], d[i][j-1], d[i-1][j-1])
				if i > 1 && j > 1 && a[i-1] == b[j-2] && a[i-2] == b[j-1] {
					d[i][j] = min(d[i][j], 1+d[i-2][j-2])
				}
			}
		}
	}
	return d[len(a)][len(b)]
}

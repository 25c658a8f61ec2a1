package config

import (
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strings"
)

const hidden = "(hidden)"

// secretOption is in the name of each connection option that holds a secret.
const secretOption = `password|secret|scram_\w+_key`

var (
	keywordForm     = regexp.MustCompile(`^\s*\w+\s*=`)
	passwordKeyword = regexp.MustCompile(`(?is)((?:` + secretOption + `)\s*=\s*)('(?:\\.|[^'\\])*'?|(?:\\.|\S)*)`)
	secretName      = regexp.MustCompile(`(?i)` + secretOption)
	urlScheme       = regexp.MustCompile(`^\w+://`)
	queryParameter  = regexp.MustCompile(`[?&]([^?&=]*)=([^&]*)`)
)

// hidePassword hides the passwords in a PostgreSQL connection string. A
// malformed URL must not leak either, so it hides whatever any reading would
// take for one.
func hidePassword(connection string) string {
	if keywordForm.MatchString(connection) {
		return passwordKeyword.ReplaceAllString(connection, "${1}"+hidden)
	}
	scheme := urlScheme.FindString(connection)
	rest := connection[len(scheme):]
	var spans [][]int
	if colon, at := strings.IndexByte(rest, ':'), strings.LastIndexByte(rest, '@'); 0 <= colon && colon < at {
		spans = append(spans, []int{colon + 1, at})
	}
	for _, match := range queryParameter.FindAllStringSubmatchIndex(rest, -1) {
		if name, err := url.QueryUnescape(rest[match[2]:match[3]]); err != nil || secretName.MatchString(name) {
			spans = append(spans, match[4:6])
		}
	}
	slices.SortFunc(spans, slices.Compare)
	shown, end := scheme, 0
	for _, span := range spans {
		if span[0] > end {
			shown += rest[end:span[0]] + hidden
		}
		end = max(end, span[1])
	}
	return shown + rest[end:]
}

func token(into *string) value { return secret(into, "TOKEN", func(string) string { return hidden }) }

// tokenSetting is a token that may come from the setting name, or from the file that name-file gives.
type tokenSetting struct {
	name       string
	text, file *string
}

func (s *Settings) tokens(set Set) []tokenSetting {
	return slices.DeleteFunc([]tokenSetting{
		{"http-token", &s.HTTPToken, &s.tokenFile},
		{"http-client-token", &s.HTTPClientToken, &s.clientTokenFile},
		{"http-worker-token", &s.HTTPWorkerToken, &s.workerTokenFile},
	}, func(t tokenSetting) bool { return !set.has(t.name) })
}

func (s *Settings) chooseTokens(set Set) error {
	var errs []error
	for _, t := range s.tokens(set) {
		switch direct, file := s.sources[t.name], s.sources[t.name+"-file"]; {
		case direct > file:
			*t.file = ""
		case direct == file && *t.text != "" && *t.file != "":
			errs = append(errs, s.contradiction(t.name, t.name+"-file", "give one"))
		}
	}
	return errors.Join(errs...)
}

func (s *Settings) readTokens(set Set) error {
	var operators string
	for _, t := range s.tokens(set) {
		given := t.name
		if *t.file != "" {
			given += "-file"
			text, err := s.readText(*t.file)
			if err != nil {
				return fmt.Errorf("%s: %w", s.origin(given), err)
			}
			if *t.text = strings.TrimSpace(text); *t.text == "" || strings.Contains(*t.text, "\n") {
				return fmt.Errorf("%s: %s must hold the token alone on one line", s.origin(given), *t.file)
			}
			s.sources[t.name] = s.sources[given]
		}
		if t.text == &s.HTTPToken {
			operators = given
		} else if *t.text != "" && *t.text == s.HTTPToken {
			return s.contradiction(operators, given, "they are the same, so the second would have every right")
		}
	}
	return nil
}

package config

import (
	"fmt"
	"net/url"
	"regexp"
	"strings"
)

const hidden = "(hidden)"

var (
	passwordKeyword = regexp.MustCompile(`(?is)(password\s*=\s*)('(?:\\.|[^'\\])*'?|(?:\\.|\S)*)`)
	queryParameter  = regexp.MustCompile(`[?&]([^?&=]*)=[^&]*`)
)

// hidePassword hides the passwords in a PostgreSQL connection string. It does
// not parse URLs, as one that is malformed must not leak either.
func hidePassword(connection string) string {
	scheme, rest, isURL := strings.Cut(connection, "://")
	if isURL = isURL && !strings.Contains(scheme, "="); !isURL {
		if scheme, rest = "", passwordKeyword.ReplaceAllString(connection, "${1}"+hidden); strings.Contains(rest, "=") {
			return rest
		}
	} else {
		scheme += "://"
	}
	rest = queryParameter.ReplaceAllStringFunc(rest, func(parameter string) string {
		name, _, _ := strings.Cut(parameter, "=")
		if plain, err := url.QueryUnescape(name); err != nil || strings.Contains(strings.ToLower(plain), "password") {
			return name + "=" + hidden
		}
		return parameter
	})
	if colon, at := strings.IndexByte(rest, ':'), strings.LastIndexByte(rest, '@'); 0 <= colon && colon < at {
		rest = rest[:colon+1] + hidden + rest[at:]
	}
	return scheme + rest
}

func (s *Settings) readToken(set Set) error {
	if s.tokenFile == "" || !set.has("http-token-file") {
		return nil
	}
	text, err := readText(s.tokenFile)
	if err != nil {
		return fmt.Errorf("%s: %w", s.origin("http-token-file"), err)
	}
	if s.HTTPToken = strings.TrimSpace(text); s.HTTPToken == "" || strings.Contains(s.HTTPToken, "\n") {
		return fmt.Errorf("%s: %s must hold the token alone on one line", s.origin("http-token-file"), s.tokenFile)
	}
	s.sources["http-token"] = s.sources["http-token-file"]
	return nil
}

package config

import (
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strings"
)

const hidden = "(hidden)"

var (
	keywordForm     = regexp.MustCompile(`^\s*\w+\s*=`)
	passwordKeyword = regexp.MustCompile(`(?is)(password\s*=\s*)('(?:\\.|[^'\\])*'?|(?:\\.|\S)*)`)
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
		if name, err := url.QueryUnescape(rest[match[2]:match[3]]); err != nil || strings.Contains(strings.ToLower(name), "password") {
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

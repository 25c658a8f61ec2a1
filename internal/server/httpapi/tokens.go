package httpapi

import (
	"cmp"
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"fmt"
	"net"
	"net/http"
	"strings"

	"github.com/titanic/titanic/internal/client/apiclient"
	"github.com/titanic/titanic/internal/wire/api"
)

// rights is what a token allows, or what a route needs.
type rights uint8

const (
	client   rights = 1 << iota // submit, and follow, cancel or close jobs by UUID
	worker                      // take jobs and report on them
	operator                    // all else

	public    rights = 0
	allRights        = client | worker | operator
)

// token is one that the server was given.
type token struct {
	sum    [sha256.Size]byte
	rights rights
}

// tokens decides what a request may do. With none, anybody may do anything.
// With any, nothing but the public routes is open: what has no token of its own
// needs the operator's, and is closed if that is not set.
type tokens []token

func newTokens(config Config, loopback bool) (tokens, error) {
	var all tokens
	for _, given := range []struct {
		flag, text string
		rights     rights
	}{
		{"--http-token", config.Token, allRights},
		{"--http-client-token", config.ClientToken, client},
		{"--http-worker-token", config.WorkerToken, worker},
	} {
		if given.text == "" {
			continue
		}
		if err := apiclient.CheckToken(given.flag, given.text); err != nil {
			return nil, err
		}
		if given.rights != allRights && given.text == config.Token {
			return nil, fmt.Errorf("%s is the same as --http-token, which has every right; make a different one", given.flag)
		}
		all = append(all, token{sha256.Sum256([]byte(given.text)), given.rights})
	}
	if !loopback && len(all) == 0 {
		return nil, fmt.Errorf("--http %s reaches beyond loopback, which needs a token; "+
			"put a long random one in --http-token-file or TITANIC_HTTP_TOKEN, or listen on 127.0.0.1", config.Address)
	}
	return all, nil
}

// CheckTokens says why Listen would refuse the tokens of config for its Address.
func CheckTokens(config Config) error {
	address, err := net.ResolveTCPAddr("tcp", config.Address)
	if err == nil {
		_, err = newTokens(config, address.IP.IsLoopback())
	}
	return err
}

// PrepareTokens checks the tokens of config. apply puts them in force, and ends
// the requests that wait under a token which may no longer make them.
func (s *Server) PrepareTokens(config Config) (apply func(), err error) {
	all, err := newTokens(config, s.access.loopback)
	return func() {
		s.access.tokens.Store(&all)
		s.access.waiting.Range(func(_, recheck any) bool {
			recheck.(func())()
			return true
		})
	}, err
}

func (access *accessControl) authorize(r *http.Request, needed rights) error {
	return access.tokens.Load().authorize(r, needed)
}

// whileAuthorized serves a request that may wait, for as long as its token is good.
func (access *accessControl) whileAuthorized(c *call, needed rights, serve func(*call) error) error {
	ctx, cancel := context.WithCancel(c.ctx)
	defer cancel()
	recheck := func() {
		if access.authorize(c.r, needed) != nil {
			cancel()
		}
	}
	access.waiting.Store(c, recheck)
	defer access.waiting.Delete(c)
	recheck() // The tokens may have changed since it was let in.
	c.ctx = ctx
	if err := serve(c); err != nil {
		return cmp.Or(access.authorize(c.r, needed), err)
	}
	return nil
}

// authorize refuses a request that lacks one right.
func (all tokens) authorize(r *http.Request, needed rights) error {
	if len(all) == 0 || needed == public {
		return nil
	}
	scheme, text, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	// Comparing sums hides the tokens' lengths too.
	sum := sha256.Sum256([]byte(strings.TrimSpace(text)))
	var has, possible rights
	for _, t := range all {
		possible |= t.rights
		if subtle.ConstantTimeCompare(sum[:], t.sum[:]) == 1 {
			has |= t.rights
		}
	}
	flags := "--http-token"
	switch needed {
	case client:
		flags = "--http-client-token or --http-token"
	case worker:
		flags = "--http-worker-token or --http-token"
	}
	switch {
	case !strings.EqualFold(scheme, "Bearer"):
		return refuse(api.CodeUnauthorized, `this server needs its token; send "Authorization: Bearer TOKEN"`)
	case has == public:
		return refuse(api.CodeUnauthorized, "the token is wrong; use the server's %s", flags)
	case possible&needed == 0:
		return refuse(api.CodeForbidden, "none of this server's tokens may do that; start it with %s", flags)
	case has&needed == 0:
		return refuse(api.CodeForbidden, "this token may not do that; use the server's %s", flags)
	}
	return nil
}

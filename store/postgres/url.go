package postgres

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/jackc/pgservicefile"
)

// connOptions holds libpq's connection options by name. The driver can read a URL
// too, but knows only some of the options, and shows none of them.
type connOptions map[string]string

// It quotes nothing, as the password could be anywhere in a URL that is not valid.
var errBadURL = errors.New("the PostgreSQL URL is not valid: write postgres://user:password@host:5432/database?option=value, " +
	"check the options, and percent-encode any @ / ? # % or space in the user, the password or an option")

// variables are those that this package acts on. The driver reads the others.
var variables = map[string]string{
	"PGHOST": "host", "PGHOSTADDR": "hostaddr", "PGPORT": "port", "PGDATABASE": "dbname", "PGUSER": "user",
	"PGSERVICE": "service", "PGSERVICEFILE": "servicefile", "PGAPPNAME": "application_name",
	"PGSSLMODE": "sslmode", "PGREQUIRESSL": "requiressl", "PGSSLROOTCERT": "sslrootcert", "PGSSLCRL": "sslcrl", "PGSSLCRLDIR": "sslcrldir",
	"PGSSLMINPROTOCOLVERSION": "ssl_min_protocol_version", "PGSSLMAXPROTOCOLVERSION": "ssl_max_protocol_version",
	"PGREQUIREPEER": "requirepeer", "PGGSSENCMODE": "gssencmode",
}

// readOptions takes each option from the URL or key=value text, or else from the
// service file, or else from the environment.
func readOptions(text string) (connOptions, error) {
	given, valid := connOptions{}, false
	if scheme, rest, _ := strings.Cut(text, "://"); scheme == "postgres" || scheme == "postgresql" {
		valid = given.addURL(rest)
	} else {
		valid = given.addPairs(text)
	}
	if !valid {
		return nil, errBadURL
	}
	o := connOptions{}
	for variable, name := range variables {
		if value := os.Getenv(variable); value != "" {
			o[name] = value
		}
	}
	maps.Copy(o, given)
	if o["service"] != "" {
		if err := o.addService(); err != nil {
			return nil, err
		}
		maps.Copy(o, given)
	}
	return o, nil
}

var (
	optionName = regexp.MustCompile(`^[\w.]+$`)
	hostPort   = regexp.MustCompile(`^(?:\[([^\]]+)\]|([^:\[]*))(?::(.*))?$`)
	optionPair = regexp.MustCompile(`(?s)^\s*([^\s=]+)\s*=\s*(?:'((?:[^'\\]|\\.)*)'|((?:[^\s'\\]|\\.)(?:[^\s\\]|\\.)*)|$)`)
	escaped    = regexp.MustCompile(`(?s)\\(.)`)
)

// set reports whether an option could have that name.
func (o connOptions) set(name, value string) bool {
	switch {
	case name == "database":
		o["dbname"] = value
	case name == "ssl" && value == "true":
		o["sslmode"] = "require"
	case name != "user" || value != "":
		o[name] = value
	}
	return optionName.MatchString(name)
}

// addURL reads what follows the scheme, and reports whether it is valid.
func (o connOptions) addURL(rest string) bool {
	valid := true
	decode := func(text string) string {
		text = strings.Trim(text, " ")
		decoded, err := url.PathUnescape(text)
		valid = valid && err == nil && !strings.Contains(text, " ")
		return decoded
	}
	var user, password string
	if at := strings.LastIndex(rest, "@"); at >= 0 {
		// A stray delimiter would turn part of the password into a host or a database, and errors name those.
		valid = !strings.ContainsAny(rest[:at], "@/?#")
		user, password, _ = strings.Cut(rest[:at], ":")
		rest = rest[at+1:]
	}
	rest, query, _ := strings.Cut(rest, "?")
	rest, database, _ := strings.Cut(rest, "/")
	var hosts, ports []string
	for address := range strings.SplitSeq(rest, ",") {
		parts := hostPort.FindStringSubmatch(address)
		if parts == nil {
			return false
		}
		hosts, ports = append(hosts, parts[1]+parts[2]), append(ports, parts[3])
	}
	for name, value := range map[string]string{
		"user": user, "password": password, "dbname": database, "host": strings.Join(hosts, ","), "port": strings.Join(ports, ","),
	} {
		if value != "" {
			o[name] = decode(value)
		}
	}
	for pair := range strings.FieldsFuncSeq(query, func(r rune) bool { return r == '&' }) {
		name, value, hasValue := strings.Cut(pair, "=")
		if !hasValue || !o.set(decode(name), decode(value)) {
			return false
		}
	}
	return valid
}

// addPairs reads the form key=value key='a value', and reports whether it is valid.
func (o connOptions) addPairs(text string) bool {
	for strings.TrimSpace(text) != "" {
		parts := optionPair.FindStringSubmatch(text)
		if parts == nil || !o.set(parts[1], escaped.ReplaceAllString(parts[2]+parts[3], "$1")) {
			return false
		}
		text = text[len(parts[0]):]
	}
	return true
}

// addService reads the service's section of the user's service file, or else of the system's.
func (o connOptions) addService() error {
	paths := []string{cmp.Or(o["servicefile"], inHome(".pg_service.conf"))}
	if dir := os.Getenv("PGSYSCONFDIR"); dir != "" {
		paths = append(paths, filepath.Join(dir, "pg_service.conf"))
	}
	for _, path := range paths {
		file, err := pgservicefile.ReadServicefile(path)
		if err != nil {
			continue // its error may quote a line with a password
		}
		if service, err := file.GetService(o["service"]); err == nil {
			for name, value := range service.Settings {
				if !o.set(name, value) {
					return fmt.Errorf("%s has an option whose name is not valid", path)
				}
			}
			o["servicefile"] = path
			return nil
		}
	}
	return fmt.Errorf("the PostgreSQL service %q is not in %s, or the file cannot be read", o["service"], strings.Join(paths, " or "))
}

// inHome returns the path of a file in the user's home, or "" if there is no home.
func inHome(name string) string {
	home, err := os.UserHomeDir()
	if err != nil {
		return ""
	}
	return filepath.Join(home, name)
}

// pairs is the key=value form. It holds the password.
func (o connOptions) pairs() string {
	var text []byte
	escape := strings.NewReplacer(`\`, `\\`, `'`, `\'`)
	for name, value := range o {
		text = fmt.Appendf(text, "%s='%s' ", name, escape.Replace(value))
	}
	return string(text)
}

package postgres

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/titanic/titanic/internal/testing/pgtest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/store"
)

// wantStart checks what becomes of a start: "works", "waits: TEXT" or "exits: TEXT".
func wantStart(t *testing.T, url, want string) {
	t.Helper()
	got := "works"
	s, err := open(t.Context(), url, store.Options{Log: slog.New(slog.DiscardHandler)}, fast)
	if err != nil {
		got = "exits: " + err.Error()
	} else if err = errors.Join(s.Writable(t.Context()), s.Close()); err != nil {
		got = "waits: " + err.Error()
	}
	outcome, text, _ := strings.Cut(want, ": ")
	if !strings.HasPrefix(got, outcome) || !strings.Contains(got, text) || strings.Contains(got, "hidden") {
		t.Errorf("%s\ngot  %s\nwant %s", url, got, want)
	}
}

func TestURLsAreReadAsTheDriverReadsThem(t *testing.T) {
	t.Parallel()
	for _, text := range []string{
		"postgres://u:p%40%20+'%5C@h:1/d%2Fb?options=-c%20a%3Db&timezone=UTC",
		"postgresql://u@[::1]:1,h2,[fe80::1%25lo]/d?ssl=true",
		"postgres://%2Fvar%2Frun/d?user=u&password=p&dbname=e",
		"postgres:///d?host=/tmp&port=7&user=u",
		"postgres://u:@h?database=d&",
		`user = u password='a \'b\\' host=h1,h2 port=1,2 dbname=d\ b`,
		"user=u\n\tdbname=d host=h password=a=b'c options=",
	} {
		o, err := readOptions(text)
		testkit.Must(t, err)
		summary := func(text string) string {
			c, err := pgconn.ParseConfig(text)
			testkit.Must(t, err)
			all := fmt.Sprintf("%q %q %q %q %d %v", c.User, c.Password, c.Database, c.Host, c.Port, c.RuntimeParams)
			for _, fallback := range c.Fallbacks {
				all += fmt.Sprint(fallback.Host, fallback.Port, fallback.TLSConfig == nil)
			}
			return all
		}
		testkit.Same(t, summary(o.pairs()), summary(text))
	}
}

// It is not parallel, as it sets variables.
func TestEveryOptionOfLibpqIsHonouredIgnoredOrRefusedByName(t *testing.T) {
	url := database(t)
	given, err := readOptions(url)
	testkit.Must(t, err)
	const harmless = "keepalives=1 keepalives_idle=30 keepalives_interval=5 keepalives_count=3 tcp_user_timeout=9000 " +
		"gssencmode=prefer gsslib=gssapi gssdelegation=1 krbsrvname=postgres hostaddr=127.0.0.1 sslcompression=1 sslkeylogfile=/absent " +
		"sslcrl=/absent sslcrldir=/absent ssl_min_protocol_version=TLSv1.2 ssl_max_protocol_version=TLSv1.3 requiressl=0 sslsni=0 " +
		"sslcertmode=allow sslnegotiation=postgres sslpassword=hidden requirepeer=postgres channel_binding=prefer require_auth=!gss " +
		"application_name=a fallback_application_name=b client_encoding=auto replication=off load_balance_hosts=random " +
		"target_session_attrs=read-write min_protocol_version=3.0 max_protocol_version=latest connect_timeout=9 options=-cjit%3Don authtype=a tty=b"
	for options, want := range map[string]string{
		harmless:                     "works",
		"keepalives=0":               "works",
		"keepalives_idle=soon":       "exits: keepalives_idle",
		"tcp_user_timeout=1s":        "exits: tcp_user_timeout",
		"connect_timeout=soon":       "exits: connect_timeout",
		"gssencmode=require":         "exits: gssencmode",
		"replication=database":       "exits: replication",
		"scram_client_key=hidden":    "exits: scram_client_key",
		"oauth_client_secret=hidden": "exits: oauth_client_secret",
		"hostaddr=localhost":         "exits: hostaddr",
		"hostaddr=127.0.0.1,::1":     "exits: hostaddr",
		"requiressl=1":               "exits: refused TLS",
		"require_auth=none":          "exits: require_auth",
		"channel_binding=require":    "exits: channel binding",
		"sslcertmode=require":        "exits: sslcertmode",
		"shared_buffers=1":           "exits: shared_buffers",
		"service=absent":             "exits: absent",

		"host=db.invalid hostaddr=127.0.0.1":                                      "works",
		"host=/absent requirepeer=postgres":                                       "exits: requirepeer",
		"sslmode=require ssl_min_protocol_version=SSLv3":                          "exits: ssl_min_protocol_version",
		"sslmode=require ssl_max_protocol_version=TLSv1.1":                        "exits: ssl_max_protocol_version",
		"sslmode=require sslcrl=/absent":                                          "exits: sslcrl",
		"sslmode=verify-full sslcrl=/absent":                                      "exits: sslcrl",
		"sslmode=verify-full sslcrldir=/absent":                                   "exits: sslcrldir",
		"sslmode=verify-full sslcrl=" + filepath.Join("testdata", "schema-1.sql"): "exits: sslcrl",
	} {
		wantStart(t, url+"&"+strings.ReplaceAll(options, " ", "&"), want)
		wantStart(t, given.pairs()+strings.ReplaceAll(options, "%3D", "="), want)
	}

	services := filepath.Join(t.TempDir(), "pg_service.conf")
	section := strings.NewReplacer("' ", "\n", "'", "").Replace(given.pairs())
	testkit.Must(t, os.WriteFile(services, []byte("[good]\nkeepalives=1\n"+section+"[bad]\ngssencmode=require\n"+section), 0o600))
	withoutHost := strings.Replace(url, "127.0.0.1", "", 1)
	for _, c := range []struct{ variables, url, want string }{
		{"PGHOSTADDR=127.0.0.1 PGGSSENCMODE=disable PGSSLCOMPRESSION=1 PGCLIENTENCODING=auto PGLOADBALANCEHOSTS=random", withoutHost, "works"},
		{"PGHOSTADDR=127.0.0.1,127.0.0.1", withoutHost + "&port=" + testkit.FreeAddress(t)[len("127.0.0.1:"):] + "," + given["port"], "works"},
		{"PGGSSENCMODE=require", url, "exits: PGGSSENCMODE"},
		{"PGGSSENCMODE=require", url + "&gssencmode=disable", "works"},
		{"PGREQUIRESSL=1", url, "exits: refused TLS"},
		{"PGREQUIREPEER=postgres", url + "&host=/absent", "exits: PGREQUIREPEER"},
		{"PGSSLCRL=/absent", url + "&sslmode=verify-full", "exits: PGSSLCRL"},
		{"PGSSLCRLDIR=/absent", url + "&sslmode=verify-full", "exits: PGSSLCRLDIR"},
		{"PGSSLMINPROTOCOLVERSION=TLSv1.3 PGSSLMAXPROTOCOLVERSION=TLSv1.2", url + "&sslmode=require", "exits: PGSSLMAXPROTOCOLVERSION"},
		{"PGSERVICEFILE=" + services, "service=good", "works"},
		{"PGSYSCONFDIR=" + filepath.Dir(services) + " PGSERVICE=bad", "postgres://", "exits: gssencmode"},
	} {
		t.Run(c.variables, func(t *testing.T) {
			for variable := range strings.FieldsSeq(c.variables) {
				name, value, _ := strings.Cut(variable, "=")
				t.Setenv(name, value)
			}
			wantStart(t, c.url, c.want)
		})
	}
}

func TestTheApplicationNameLeavesRoomForTheServersID(t *testing.T) {
	t.Parallel()
	url := database(t)
	for options, want := range map[string]string{
		"": "titanic", "&fallback_application_name=b": "b",
		"&fallback_application_name=b&application_name=it's%20" + strings.Repeat("x", 60): "it_s_" + strings.Repeat("x", 21),
	} {
		s := start(t, url+options, fast)
		name, err := readValue[string](t.Context(), s.Store, `SHOW application_name`)
		testkit.Must(t, err)
		testkit.Same(t, name, want+" "+s.id.String())
	}
}

func TestWhichFailuresWaitWithTLS(t *testing.T) {
	t.Parallel()
	authority, stranger := pgtest.NewAuthority(t), pgtest.NewAuthority(t)
	certificate := authority.Issue(t, "db.invalid")
	cluster := pgtest.NewTLS(t, authority, certificate, "ssl_max_protocol_version = 'TLSv1.2'")
	user, url := newOwner(t, cluster.URL(), "")
	_, full := newUser(t, cluster.URL(), "CONNECTION LIMIT 0")
	execute(t, cluster.URL(), `CREATE USER certified IN ROLE `+user)
	url, full = strings.TrimSuffix(url, "sslmode=disable"), strings.TrimSuffix(full, "sslmode=disable")
	standby := strings.Replace(url, cluster.Address, cluster.Standby(t).Address, 1)
	silent, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	testkit.Must(t, err)
	defer func() { _ = silent.Close() }()

	verified, later := url+"sslmode=verify-ca&sslrootcert="+authority.File, time.Now().Add(time.Hour)
	named := url + "sslmode=verify-full&hostaddr=127.0.0.1&sslrootcert=" + authority.File + "&host="
	as := func(c *pgtest.Certificate) string {
		return verified + "&user=certified&password=&sslcert=" + c.File + "&sslkey=" + c.KeyFile
	}
	revoked := authority.RevocationList(t, later, certificate)
	for _, c := range [][2]string{
		{url, "works"},
		{url + "sslmode=allow", "works"},
		{verified, "works"},
		{named + "db.invalid", "works"},
		{as(authority.Issue(t, "certified")), "works"},
		{verified + "&sslcrl=" + authority.RevocationList(t, later, authority.Issue(t, "other")), "works"},

		{standby, "waits: read only"},
		{standby + "sslmode=allow", "waits: read only"},
		{full, "waits: too many connections"},
		{full + "sslmode=allow", "waits: too many connections"},

		{url + "password=hidden", "exits: authentication failed"},
		{strings.Replace(url, "@", "@"+silent.Addr().String()+",", 1) + "password=hidden&connect_timeout=1", "exits: authentication failed"},
		{url + "sslmode=disable", "exits: pg_hba.conf"},
		{url + "sslrootcert=" + stranger.File, "exits: unknown authority"},
		{url + "sslmode=allow&sslrootcert=" + stranger.File, "exits: unknown authority"},
		{url + "sslmode=require&sslrootcert=" + stranger.File, "exits: unknown authority"},
		{url + "sslmode=verify-ca&sslrootcert=" + stranger.File, "exits: unknown authority"},
		{named + "db.invalid&sslrootcert=" + stranger.File, "exits: unknown authority"},
		{named + "other.invalid", "exits: other.invalid"},
		{as(stranger.Issue(t, "certified")), "exits: certificate"},
		{url + "ssl_min_protocol_version=TLSv1.3", "exits: protocol version"},
		{verified + "&sslcrl=" + revoked, "exits: revoked"},
		{named + "db.invalid&sslcrldir=" + filepath.Dir(revoked), "exits: revoked"},
		{verified + "&sslcrl=" + stranger.RevocationList(t, later), "exits: no current revocation list"},
		{verified + "&sslcrl=" + authority.RevocationList(t, time.Now().Add(-time.Minute)), "exits: no current revocation list"},
	} {
		wantStart(t, c[0], c[1])
	}
}

func TestWhichFailuresWaitThroughPgBouncer(t *testing.T) {
	t.Parallel()
	authority := pgtest.NewAuthority(t)
	certificate, direct := authority.Issue(t, "db.invalid"), strings.TrimSuffix(database(t), "sslmode=disable")
	away := "[databases]\naway = host=127.0.0.1 port=" + testkit.FreeAddress(t)[len("127.0.0.1:"):]
	for _, c := range []struct{ settings, options, want string }{
		{"", "sslrootcert=" + authority.File, "works"},
		{"", "sslmode=allow", "works"},
		{"", "password=hidden", "exits: authentication failed"},
		{"auth_type = scram-sha-256", "password=hidden", "exits: authentication failed"},
		{"", "user=absent", "exits: authentication failed"},
		{"", "dbname=absent", "exits: absent"},
		{"", "sslmode=disable", "exits: SSL required"},
		{"", "sslmode=require&sslrootcert=" + pgtest.NewAuthority(t).File, "exits: unknown authority"},
		{"", "misspelt=1", "exits: misspelt"},
		{fmt.Sprintf("[databases]\nwrong = host=%s user=titanic password=hidden", strings.Replace(shared.Address, ":", " port=", 1)), "dbname=wrong", "exits: authentication failed"},
		{away, "dbname=away&connect_timeout=1", "waits"},
		{"max_client_conn = 1", "", "waits: max_client_conn"},
		{"default_pool_size = 1", "connect_timeout=1", "waits: no free connection"},
	} {
		name, _, _ := strings.Cut(cmp.Or(c.options, c.settings), "=")
		t.Run(name, func(t *testing.T) {
			wantStart(t, strings.Replace(direct, shared.Address, shared.PgBouncer(t, certificate, c.settings), 1)+c.options, c.want)
		})
	}
}

# Settings of titanic serve. Each key is a flag; titanic serve --help has them all.
# Check this file with: titanic config --config /etc/titanic/titanic.yaml
# Apply it with systemctl reload titanic; the log names what needs a restart.
# To use a line that has no space after its #, remove the #.

data: /var/lib/titanic
# PostgreSQL replaces the data directory, and lets several servers share the jobs.
#postgres: postgres://titanic@localhost/titanic

# Where the built-in broker listens. Set up keys before you leave loopback.
bind: tcp://127.0.0.1:5555
#curve-key-file: /etc/titanic/server.key_secret
#allow-client: [/etc/titanic/clients]
#allow-worker: [/etc/titanic/workers]

# The dashboard, API and metrics. Beyond loopback they need a token.
http: 127.0.0.1:5580
#http-token-file: /etc/titanic/token

#max-size: 16MiB
#max-jobs: 10000000
#max-bytes: 20GiB
#log-format: json

# For every service that does not set them.
#defaults:
#  keep: 7d

#services:
#  mail.send:
#    concurrency: 4
#    rate: 10/s
#    max-attempts: 10
#    keep: 24h

#periodic:
#  nightly-report:
#    cron: 0 3 * * *
#    time-zone: Europe/Paris
#    overlap: skip
#    service: report
#    body: nightly

# The three samples hold the same settings.
broker:
  - tcp://127.0.0.1:7001
  - tcp://127.0.0.1:7002
max-size: 1 KiB
max-jobs: 1000000
timeout: 1m
http: off
http-token: 007
send-disconnect: yes

services:
  Mail.Send:
    priority: -1
    max-attempts: 5
    keep: 7d
    envelope: true
    concurrency: 4
    rate: 100/m
    backoff: 5s
    max-bytes: 1GiB
  mail.send:
    max-backoff: 200ms
  größe:
    backoff: 1h
    rate: 1/5s

periodic:
  - name: Nightly
    cron: "30 2 * * *"
    time-zone: Europe/Berlin
    service: Mail.Send
    body:
      - |
        a
        b
      - ""
      - " c"
    options:
      ttl: 1h

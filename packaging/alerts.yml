# Example Prometheus alert rules for Titanic. Set the thresholds to suit your jobs.
groups:
  - name: titanic-server
    rules:
      - alert: TitanicDown
        expr: up{job="titanic"} == 0 or titanic_loop_responsive == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Titanic on {{ $labels.instance }} does not answer"
      - alert: TitanicStoreUnavailable
        expr: titanic_store_writable == 0 or titanic_store_readable == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Titanic on {{ $labels.instance }} cannot use its store; check the disk or the database"
      - alert: TitanicBrokerAway
        expr: max without (endpoint) (titanic_broker_connected) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Titanic on {{ $labels.instance }} reaches no broker"
      - alert: TitanicSlowCommits
        expr: histogram_quantile(0.99, rate(titanic_commit_duration_seconds_bucket[5m])) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Commits on {{ $labels.instance }} take over 250 ms; check the disk"
      - alert: TitanicStoreGrowing
        expr: predict_linear(titanic_store_allocated_bytes[6h], 86400) > 50 * 1024 * 1024 * 1024
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "The store on {{ $labels.instance }} will pass 50 GiB within a day; are jobs being closed?"
      - alert: TitanicBrokerDropping
        expr: increase(titanic_broker_dropped_total[10m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The broker on {{ $labels.instance }} keeps dropping messages: {{ $labels.reason }}"
      # Give each Binary Star pair a scrape job of its own.
      - alert: TitanicStarNotOneActive
        expr: sum by (job) (titanic_star_active) != 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The Binary Star pair {{ $labels.job }} has {{ $value }} active brokers"
      - alert: TitanicStarPeerAway
        expr: titanic_star_peer_up == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The broker on {{ $labels.instance }} does not hear the other of its pair"

  # Servers that share PostgreSQL report the same jobs, but each only its own workers,
  # so these rules sum over a scrape job. Give each store a scrape job of its own.
  - name: titanic-services
    rules:
      - alert: TitanicNoWorkers
        expr: >-
          sum without (instance) (titanic_workers) == 0
          and count without (instance) (titanic_workers) >= count without (instance) (titanic_paused)
          and max without (instance) (titanic_oldest_pending_age_seconds) > 0
          and max without (instance) (titanic_paused) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.service }} has jobs and no workers"
      - alert: TitanicJobsWaiting
        expr: max without (instance) (titanic_oldest_pending_age_seconds > 900 and titanic_paused == 0)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A job of {{ $labels.service }} has waited {{ $value | humanizeDuration }}"
      - alert: TitanicAttemptsFailing
        expr: rate(titanic_failures_total[10m]) / sum without (outcome) (rate(titanic_attempts_total[10m])) > 0.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Most attempts of {{ $labels.service }} do not succeed"
      # The second line is for a service's first jobs, whose series has no earlier value.
      - alert: TitanicFailedJobs
        expr: >-
          max without (instance) (titanic_jobs{state="failed"} > min_over_time(titanic_jobs{state="failed"}[30m]))
          or (max without (instance) (titanic_jobs{state="failed"}) > 0 unless max without (instance) (titanic_jobs{state="failed"} offset 30m))
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.service }} has new failed jobs; see titanic jobs --state failed"
      - alert: TitanicLeftPaused
        expr: max without (instance) (titanic_paused) == 1
        for: 6h
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.service }} has been paused for six hours"
      - alert: TitanicReloadFailed
        expr: titanic_reload_failed == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has refused its new settings, and would not start with them; its log says why"

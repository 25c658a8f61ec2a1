# Cases for promtool test rules. Each series has a value a minute.
rule_files: [alerts.yml]
tests:
  - name: no workers
    interval: 1m
    input_series:
      - {series: 'titanic_workers{job="t", instance="a", service="elsewhere"}', values: 0x10}
      - {series: 'titanic_workers{job="t", instance="b", service="elsewhere"}', values: 2x10}
      - {series: 'titanic_workers{job="t", instance="a", service="nowhere"}', values: 0x10}
      - {series: 'titanic_workers{job="t", instance="b", service="nowhere"}', values: 0x10}
      - {series: 'titanic_workers{job="t", instance="a", service="b cannot tell"}', values: 0x10}
      - {series: 'titanic_workers{job="t", instance="a", service="paused"}', values: 0x10}
      - {series: 'titanic_oldest_pending_age_seconds{job="t", instance="a", service="elsewhere"}', values: 5x10}
      - {series: 'titanic_oldest_pending_age_seconds{job="t", instance="a", service="nowhere"}', values: 5x10}
      - {series: 'titanic_oldest_pending_age_seconds{job="t", instance="a", service="b cannot tell"}', values: 5x10}
      - {series: 'titanic_oldest_pending_age_seconds{job="t", instance="a", service="paused"}', values: 5x10}
      - {series: 'titanic_paused{job="t", instance="a", service="elsewhere"}', values: 0x10}
      - {series: 'titanic_paused{job="t", instance="a", service="nowhere"}', values: 0x10}
      - {series: 'titanic_paused{job="t", instance="b", service="nowhere"}', values: 0x10}
      - {series: 'titanic_paused{job="t", instance="a", service="b cannot tell"}', values: 0x10}
      - {series: 'titanic_paused{job="t", instance="b", service="b cannot tell"}', values: 0x10}
      - {series: 'titanic_paused{job="t", instance="a", service="paused"}', values: 1x10}
    alert_rule_test:
      - {alertname: TitanicNoWorkers, eval_time: 2m, exp_alerts: []}
      - alertname: TitanicNoWorkers
        eval_time: 8m
        exp_alerts:
          - exp_labels: {job: t, service: nowhere, severity: warning}
            exp_annotations: {summary: nowhere has jobs and no workers}

  - name: failed jobs
    interval: 1m
    input_series:
      - {series: 'titanic_jobs{job="t", instance="a", service="old", state="failed"}', values: 3x90}
      - {series: 'titanic_jobs{job="t", instance="a", service="first", state="failed"}', values: _x40 1x50}
      - {series: 'titanic_jobs{job="t", instance="b", service="first", state="failed"}', values: _x40 1x50}
      - {series: 'titanic_jobs{job="t", instance="a", service="cleared", state="failed"}', values: 9x35 0x4 1x50}
    alert_rule_test:
      - alertname: TitanicFailedJobs
        eval_time: 45m
        exp_alerts:
          - exp_labels: {job: t, service: first, state: failed, severity: info}
            exp_annotations: {summary: first has new failed jobs; see titanic jobs --state failed}
          - exp_labels: {job: t, service: cleared, state: failed, severity: info}
            exp_annotations: {summary: cleared has new failed jobs; see titanic jobs --state failed}
      - {alertname: TitanicFailedJobs, eval_time: 80m, exp_alerts: []}

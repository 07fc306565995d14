groups:
  - name: stabvard
    rules:
      # The daemon has applied the hold time and hysteresis, so these two need no `for`.
      - alert: ClockAlert
        # A channel in a group also gets the labels `group` and `role`.
        expr: |
          (stabvard_alert_firing{kind!="stale"} == 1) * on (instance, channel) group_left (group, role) stabvard_group_info
            or on (instance, channel, alert) (stabvard_alert_firing{kind!="stale"} == 1)
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.channel }}: {{ $labels.kind }} alert {{ $labels.alert }} is firing"
          description: "The numbers are at http://{{ $labels.instance }}/api/v1/alerts"
      - alert: ClockStale
        expr: stabvard_alert_firing{kind="stale"} == 1
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.channel }} is getting no samples"
      - alert: ClockAlertBlind
        expr: stabvard_alert_blind == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.channel }}: {{ $labels.kind }} alert {{ $labels.alert }} cannot judge, so it would miss a fault"
          description: "The reason is at http://{{ $labels.instance }}/api/v1/alerts"
      - alert: ClockFollowsItsEnvironment
        expr: stabvard_sensitivity_explained_ratio > 0.5 and stabvard_sensitivity_significant == 1
        for: 1h
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.channel }} mostly follows sensor {{ $labels.sensor }} over {{ $labels.window }}"
      - alert: ClockHoldoverShort
        # An hour is an example: put in what your outages need.
        expr: max without (window) (stabvard_holdover_time_seconds) < 3600
        for: 1h
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.channel }} would keep within {{ $labels.error }} s for under an hour"
      - alert: ClockDataRejected
        expr: |
          sum without (reason) (rate(stabvard_rejected_samples_total{reason!~"duplicate|unmatched"}[15m]))
            > 0.05 * rate(stabvard_samples_total[15m])
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.channel }} rejects over 5 % of its input"
      - alert: StabvardDown
        expr: up{job="stabvard"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "stabvard on {{ $labels.instance }} does not answer"
      - alert: StabvardSourceDown
        expr: stabvard_source_up == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Source {{ $labels.source }} is not connected"
      - alert: StabvardStoreFailing
        expr: stabvard_store_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "stabvard on {{ $labels.instance }} cannot write: a restart now would lose samples"
      - alert: StabvardNotificationsWaiting
        expr: stabvard_notifications_waiting > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "stabvard on {{ $labels.instance }} cannot reach {{ $labels.receiver }}"
      - alert: StabvardReloadRefused
        expr: stabvard_config_reload_successful == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "stabvard on {{ $labels.instance }} has a configuration that it could not start with"

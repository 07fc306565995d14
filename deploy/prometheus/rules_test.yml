rule_files: [rules.yml]

tests:
  - interval: 1m
    input_series:
      - series: stabvard_alert_firing{instance="a:1",channel="lab.maser",alert="worse",kind="degradation"}
        values: 1+0x70
      - series: stabvard_group_info{instance="a:1",channel="lab.maser",group="lab",role="reference"}
        values: 1+0x70
      - series: stabvard_holdover_time_seconds{instance="a:1",channel="rb",window="1d",error="0.000001"}
        values: 900+0x70
      - series: stabvard_sensitivity_explained_ratio{instance="a:1",channel="rb",window="1d",sensor="room"}
        values: 0.8+0x70
      - series: stabvard_sensitivity_significant{instance="a:1",channel="rb",window="1d",sensor="room"}
        values: 1+0x70
      - series: stabvard_alert_blind{instance="a:1",channel="rb",alert="ageing",kind="drift"}
        values: 0 1+0x70
    alert_rule_test:
      - {eval_time: 5m, alertname: ClockAlertBlind}
      - eval_time: 15m
        alertname: ClockAlertBlind
        exp_alerts:
          - exp_labels: {instance: "a:1", channel: rb, alert: ageing, kind: drift, severity: warning}
            exp_annotations:
              summary: "rb: drift alert ageing cannot judge, so it would miss a fault"
              description: "The reason is at http://a:1/api/v1/alerts"
      - eval_time: 1m
        alertname: ClockAlert
        exp_alerts:
          - exp_labels: {instance: "a:1", channel: lab.maser, alert: worse, kind: degradation, severity: critical, group: lab, role: reference}
            exp_annotations:
              summary: "lab.maser: degradation alert worse is firing"
              description: "The numbers are at http://a:1/api/v1/alerts"
      - eval_time: 65m
        alertname: ClockHoldoverShort
        exp_alerts:
          - exp_labels: {instance: "a:1", channel: rb, error: "0.000001", severity: info}
            exp_annotations: {summary: rb would keep within 0.000001 s for under an hour}
      - eval_time: 65m
        alertname: ClockFollowsItsEnvironment
        exp_alerts:
          - exp_labels: {instance: "a:1", channel: rb, window: 1d, sensor: room, severity: info}
            exp_annotations: {summary: rb mostly follows sensor room over 1d}

  - interval: 1m
    input_series:
      - series: stabvard_alert_firing{instance="a:1",channel="cs1",alert="worse",kind="degradation"}
        values: 0 0 1 1 0
      - series: stabvard_alert_firing{instance="a:1",channel="cs1",alert="stale",kind="stale"}
        values: 0 1 0 0 0
    alert_rule_test:
      - {eval_time: 1m, alertname: ClockAlert}
      - eval_time: 1m
        alertname: ClockStale
        exp_alerts:
          - exp_labels: {instance: "a:1", channel: cs1, alert: stale, kind: stale, severity: warning}
            exp_annotations: {summary: cs1 is getting no samples}
      - eval_time: 2m
        alertname: ClockAlert
        exp_alerts:
          - exp_labels: {instance: "a:1", channel: cs1, alert: worse, kind: degradation, severity: critical}
            exp_annotations:
              summary: "cs1: degradation alert worse is firing"
              description: The numbers are at http://a:1/api/v1/alerts
      - {eval_time: 4m, alertname: ClockAlert}

  - interval: 1m
    input_series:
      - {series: 'stabvard_samples_total{channel="bad"}', values: 0+60x40}
      - {series: 'stabvard_rejected_samples_total{channel="bad",reason="unreadable"}', values: 0+6x40}
      - {series: 'stabvard_samples_total{channel="good"}', values: 0+60x40}
      - {series: 'stabvard_rejected_samples_total{channel="good",reason="unreadable"}', values: 0+1x40}
      - {series: 'stabvard_rejected_samples_total{channel="good",reason="duplicate"}', values: 0+60x40}
    alert_rule_test:
      - eval_time: 30m
        alertname: ClockDataRejected
        exp_alerts:
          - exp_labels: {channel: bad, severity: warning}
            exp_annotations: {summary: bad rejects over 5 % of its input}

  - interval: 1m
    input_series:
      - {series: 'up{job="stabvard",instance="a:1"}', values: 1 0 1 0x20}
      - {series: 'stabvard_source_up{source="lab"}', values: 1 0 1 0x20}
      - {series: 'stabvard_store_up{instance="a:1"}', values: 1 0 1 0x20}
      - {series: 'stabvard_config_reload_successful{instance="a:1"}', values: 1 0 1 0x20}
    promql_expr_test:
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 4m, exp_samples: []}
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples:
          - {labels: '{alertname="StabvardDown"}', value: 1}
          - {labels: '{alertname="StabvardSourceDown"}', value: 1}
          - {labels: '{alertname="StabvardStoreFailing"}', value: 1}
          - {labels: '{alertname="StabvardReloadRefused"}', value: 1}

  - interval: 1m
    input_series:
      - {series: 'stabvard_notifications_waiting{instance="a:1",receiver="down"}', values: 1x30}
      - {series: 'stabvard_notifications_waiting{instance="a:1",receiver="up"}', values: 1 0x30}
    alert_rule_test:
      - eval_time: 20m
        alertname: StabvardNotificationsWaiting
        exp_alerts:
          - exp_labels: {instance: "a:1", receiver: down, severity: warning}
            exp_annotations: {summary: "stabvard on a:1 cannot reach down"}

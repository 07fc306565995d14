route:
  receiver: lab
  group_by: [alertname, instance, channel]
  group_wait: 10s
  group_interval: 5m
  repeat_interval: 12h
  routes:
    # A group's own verdict may come a look or two after its members' alerts.
    - matchers: [role=member]
      group_wait: 3m

receivers:
  - name: lab
    # Put your own receiver here: e-mail, a pager, a chat room.
    webhook_configs:
      - url: http://127.0.0.1:5001/

inhibit_rules:
  # Every member is a clock less the reference, so they all fire when it fails.
  - source_matchers: [alertname=ClockAlert, role=reference]
    target_matchers: [alertname=ClockAlert, role=member]
    equal: [instance, group]
  # A channel that rejects everything is stale too; one message is enough.
  - source_matchers: [alertname=ClockStale]
    target_matchers: [alertname=ClockDataRejected]
    equal: [instance, channel]

# The store beside this file was written with this configuration. Neither may ever change.
# It holds the first 3000 lines that `lab_lines` in the store's tests makes,
# those of `long_lines`, whose older part is only there thinned, and those of `servo_lines`.
# The daemon was killed, so the last ten of the first and of the third are in the journal.
listen: 127.0.0.1:0
state_dir: .
refresh: 100ms
sources:
  lab: {kind: mqtt, port: PORT}
defaults: {source: lab, topic: lab, stale_after: 36500d, windows: [2000], estimators: "oadev,adev,mdev"}
channels:
  a: {input: phase, unit: ns, column: 1}
  b: {input: phase, unit: ns, column: 2}
  c: {input: phase, unit: ns, format: regex, pattern: '^(?P<time>\S+) \S+ \S+ (?P<value>\S+)$'}
  ab:
    difference: [a, b]
    alerts:
      worse: {kind: degradation, window: 200, baseline: 2000}
      steps: {kind: jump}
      spec: {kind: mask, window: 200, limits: {1s: 5e-9}}
  ac: {difference: [a, c]}
  bc: {difference: [b, c]}
  a-alone:
    hat: [ab, ac, bc]
    alerts:
      spec: {kind: mask, window: 200, limits: {1s: 4e-9}}
  room: {input: environment, column: 3}
  sensed: {input: phase, unit: ns, column: 2, environment: [room], holdover: [1m]}
  long: {topic: long, input: phase, unit: ns, thinned_retention: 30d}
  servo: {topic: servo, input: phase, unit: ns, column: 1, status: {column: 2, locked: [ok]}}
groups:
  lab:
    channels: [a, b]
    alerts:
      worse: {kind: degradation, window: 200, baseline: 2000}

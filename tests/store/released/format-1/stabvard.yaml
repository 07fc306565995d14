# The store beside this file was written with this configuration. Neither may ever change.
# clock: 1000 slots of (k % 7 + 1) ns, with 300 to 319 missing and a stepped clock at 600.
# ocxo: 300 readings of 10000000.02 Hz, on which its alert fires.
listen: 127.0.0.1:0
state_dir: .
refresh: 100ms
sources:
  clock: {kind: file, path: clock.log}
  ocxo: {kind: file, path: ocxo.log}
defaults: {stale_after: 36500d}
channels:
  clock:
    source: clock
    input: phase
    unit: ns
    alerts:
      worse: {kind: degradation, window: 1m, baseline: 5m}
      steps: {kind: jump, min_phase: 1s, min_frequency: 1}
  ocxo:
    source: ocxo
    input: frequency
    nominal: 10e6
    alerts:
      offset: {kind: offset, max: 1e-9}

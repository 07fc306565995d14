# A caesium standard reported over MQTT, and an OCXO on a frequency counter, with every alert.

listen: 127.0.0.1:11139
refresh: 5s           # time-domain values are at most this old
fft_refresh: 60s      # the same for the estimators that need a pass over the window
commit_interval: 1s   # what a power cut can cost; try 1m on an SD card

sources:
  lab:
    kind: mqtt
    host: 127.0.0.1
    alert_topic: stabvard/alerts
  bench: {kind: serial, device: /dev/ttyUSB0, baud: 115200, format: columns}

defaults:             # any channel setting
  tau0: 1s
  windows: [1d]

channels:
  cs1:
    source: lab
    topic: clocks/cs1/phase   # lines of `unix_time value`, or {"time": ..., "value": ...}
    input: phase
    unit: s
    windows: [10m, 1d]
    retention: 90d            # what `stabvard export` can reach
    estimators: [oadev, mdev, f_oadev]
    alerts:
      spec:   {kind: mask, window: 1d, estimator: oadev, limits: {1s: 5e-12, 100s: 8.5e-13}}
      ageing: {kind: drift, window: 1d, max_per_day: 1e-10}
      offset: {kind: offset, window: 10m, max: 1e-11}
      worse:  {kind: degradation, window: 10m, baseline: 1d, factor: 1.5}
      steps:  {kind: jump}
  ocxo:
    source: bench
    input: frequency
    nominal: 10e6             # the readings are in Hz
    remove_drift: true

# A GNSS receiver's pulse, less the quantisation error that the receiver announces for it.

sources:
  log: {kind: file, path: /var/log/gnss/pps.csv}   # rows of: time, interval in ns, qErr in ps
  counter: {kind: serial, device: /dev/ttyUSB0}    # or the two come separately, each with tags
  gpsd: {kind: file, path: /var/log/gnss/pps.json} # from `gpspipe -w -P`

channels:
  gnss:
    source: log
    input: phase
    column: 1
    unit: ns
    correction: 2
    correction_unit: ps
    correction_shift: 1      # each row's qErr is for the next pulse; the right shift gives least noise
    windows: [10m, 1d]
    alerts:
      worse: {kind: degradation, window: 10m, baseline: 1d}
      steps: {kind: jump}

  pulse: {source: counter, input: phase}
  qerr: {source: gpsd, format: json, select: class=PPS, field: qErr, time_field: real_sec, input: phase, unit: ps}
  corrected: {difference: [pulse, qerr], shift: 0}

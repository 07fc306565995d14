# A GNSS receiver's pulse, corrected by the quantisation error that the receiver announces for it.
# `stabvard init` finds the sign and the shift, and the daemon warns if they are wrong.

sources:
  log: {kind: file, path: /var/log/gnss/pps.csv}   # rows of: time, interval in ns, qErr in ps
  counter: {kind: serial, device: /dev/ticc}       # or the two come on ports of their own
  receiver: {kind: serial, device: /dev/ttyACM1, baud: 9600}
  gpsd: {kind: gpsd}                               # or gpsd has the receiver

channels:
  gnss:
    source: log
    input: phase
    column: 1
    unit: ns
    correction: 2
    correction_unit: ps
    correction_shift: 1      # each row's qErr is for the next pulse
    windows: [10m, 1d]
    alerts:
      worse: {kind: degradation, window: 10m, baseline: 1d}
      steps: {kind: jump}

  qerr: {source: receiver, format: ubx, select: qerr}   # or {source: gpsd, select: qerr}
  corrected: {source: counter, format: ticc, select: chA, correction_channel: qerr, correction_sign: -1}

  system-clock: {source: gpsd, select: pps}

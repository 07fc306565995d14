# One counter that prints a phase reading, in seconds, once a second.
# docs/configuration.md lists every key. Check a file with: stabvard check --config FILE

sources:
  counter: {kind: serial, device: /dev/ttyUSB0, baud: 115200}

channels:
  clock:
    source: counter
    input: phase      # or frequency, period, timestamp
    tau0: 1s          # time between readings
    windows: [10m, 1d]
    alerts:
      worse: {kind: degradation, window: 10m, baseline: 1d}
      steps: {kind: jump}

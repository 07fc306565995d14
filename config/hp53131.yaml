# Time interval from the printer port of an HP 53131A or 53132A. Each line carries its unit.

sources:
  counter: {kind: serial, device: /dev/ttyUSB0, baud: 9600, format: hp53131}

channels:
  clock: {source: counter, input: phase, wrap: 1s, timing: arrival}

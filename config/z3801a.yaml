# A GPS-disciplined oscillator's console: its time interval, its lock and its control voltage.

sources:
  console:
    kind: scpi
    device: /dev/ttyUSB0
    baud: 19200
    data_bits: 7
    parity: odd
    prompt: "scpi >"
    echo: true
    setup: "*CLS"            # clears an old error from the prompt
    interval: 10s            # its reading changes no more often
    queries:
      ti: ":PTIM:TINT?"
      state: ":ROSC:STAT?"
      efc: ":DIAG:ROSC:EFC:REL?"

channels:
  gpsdo:
    source: console
    input: phase
    column: ti
    status: {column: state, locked: [LOCK]}
    alerts:
      unlocked: {kind: lock}
  efc: {source: console, input: environment, column: efc, unit: "%"}

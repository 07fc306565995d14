# Gap-free frequency from a Keysight 53230A over its LAN port.

sources:
  counter:
    kind: scpi
    host: 192.0.2.10
    preset: keysight_53230a
    gate: 1s        # also tau0
    mode: CONT      # averages inside the gate; the undocumented RCON is reported not to
    setup: ["INP1:IMP 50", "SENS:ROSC:SOUR EXT"]

channels:
  oscillator: {source: counter, nominal: 10MHz}

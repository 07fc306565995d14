# Instruments with no format of their own.

sources:
  picpet:
    kind: serial
    device: /dev/ttyUSB0
    baud: 19200
    format: regex
    pattern: '^(?P<value>\d+\.\d+) [0-9A-F]{2}$'
  fa2:
    kind: serial
    device: /dev/ttyUSB1
    baud: 9600
    format: regex
    pattern: 'F:(?P<value>\d{10}\.\d+)'
  tinypfa: {kind: serial, device: /dev/ttyACM0}

channels:
  picpet: {source: picpet, input: timestamp, wrap: 100s}
  fa2: {source: fa2, input: frequency, nominal: 10MHz}
  tinypfa: {source: tinypfa, input: phase, select: ChA, tau0: 0.1s}   # its unwrapped-phase log

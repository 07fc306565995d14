# A TAPR TICC in Timestamp mode, with a pulse per second on each input.
# Install systemd/70-stabvard-ticc.rules, or ModemManager will leave the board in its menu.

sources:
  ticc: {kind: serial, device: /dev/ticc, baud: 115200, format: ticc}

channels:
  a: {source: ticc, select: chA}   # against the TICC's 10 MHz reference
  b: {source: ticc, select: chB}
  b-minus-a: {difference: [b, a]}  # the reference cancels

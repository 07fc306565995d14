# A dual mixer that beats two 10 MHz clocks down to about 10 Hz.
# The beat sets tau0, the gain and the wrap. It need only be right to a per cent.

sources:
  counter: {kind: serial, device: /dev/ttyUSB0, baud: 115200}
  ticc: {kind: serial, device: /dev/ticc, baud: 115200, format: ticc}

channels:
  intervals:                 # a counter that starts on one beat note and stops on the other
    source: counter
    input: phase
    nominal: 10MHz
    beat: 10Hz
  timestamps:                # a TICC that stamps each beat note's zero crossings
    source: ticc
    difference: [chB, chA]
    nominal: 10MHz
    beat: 10Hz

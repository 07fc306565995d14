# Time interval between two pulses per second, from an SRS SR620 on RS-232.

sources:
  counter:
    kind: scpi
    device: /dev/ttyUSB0
    baud: 9600
    setup: ["ENDT 13,10", "MODE 0;SIZE 1;SRCE 0"]   # interval, one sample, start on A
    query: "STRT;*WAI;XAVG?"                        # without the wait it repeats old results

channels:
  clock:
    source: counter
    input: phase
    wrap: 1s          # as the edges cross, readings go from 0 to nearly 1 s
    timing: arrival   # and the counter skips every other pulse

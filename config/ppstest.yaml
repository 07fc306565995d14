# The kernel's timestamps of a pulse per second:
#   ppstest /dev/pps0 | mosquitto_pub -q 1 -l -t clocks/pps0

sources:
  lab: {kind: mqtt}

channels:
  pps0: {source: lab, topic: clocks/pps0, format: ppstest}

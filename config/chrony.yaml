# The system clock against a PPS reference clock. In chrony.conf: log refclocks

sources:
  log: {kind: file, path: /var/log/chrony/refclocks.log, format: chrony}

channels:
  system-clock: {source: log, select: PPS}

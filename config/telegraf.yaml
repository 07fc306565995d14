# One channel for each host that Telegraf reports from, over TLS with a client certificate.

sources:
  broker:
    kind: mqtt
    host: broker.example.org
    tls: true
    ca_file: ca.pem             # beside this file, or one of systemd's credentials
    cert_file: stabvard.pem
    key_file: stabvard.key
    username: stabvard
    password_file: mqtt-password
    format: influx              # or telegraf, for its JSON

channels:
  "tic-{}":                     # {} is what the wildcard matched
    source: broker
    topic: telegraf/+/tic
    max_channels: 32
    select: ch=A
    field: phase
    input: phase

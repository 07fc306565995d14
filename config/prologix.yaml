# An HP 53131A on GPIB address 3, behind a Prologix Ethernet adapter.
# For the USB adapter, replace host and port with device.

sources:
  counter:
    kind: scpi
    host: 192.0.2.11
    port: 1234
    setup:
      - ++savecfg 0        # spare the adapter's EEPROM
      - ++mode 1
      - ++addr 3
      - ++auto 0
      - ++eoi 1
      - ++eos 2
      - ++read_tmo_ms 3000
      - ":FUNC 'TINT 1,2'" # write 1E7, not 1E+7: the adapter would drop the plus sign
    query: ["READ?", "++read eoi"]

channels:
  clock: {source: counter, input: phase, wrap: 1s, timing: arrival}

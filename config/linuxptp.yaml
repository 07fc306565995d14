# ptp4l's offsets against all the limits of ITU-T G.8272 for a PRTC of class A.
# In ptp4l.conf set summary_interval to logSyncInterval, or it logs summaries and no offsets.

sources:
  log: {kind: file, path: /var/log/ptp4l.log, format: linuxptp}

channels:
  ptp:
    source: log
    select: ptp4l
    tau0: 1s          # 2^logSyncInterval: 1/16 for 16 offsets a second
    estimators: [oadev, tdev, mtie]
    alerts:
      prtc: {kind: standard, standard: g8272_prtc_a, window: 4h}
      unlocked: {kind: lock}
      steps: {kind: jump, min_phase: 100ns}

# ptp4l's offsets against the ITU-T G.8272 masks.
# In ptp4l.conf set summary_interval to logSyncInterval, or it logs summaries and no offsets.

sources:
  log: {kind: file, path: /var/log/ptp4l.log, format: linuxptp}

channels:
  ptp:
    source: log
    select: ptp4l
    tau0: 1s          # 2^logSyncInterval
    estimators: [oadev, tdev, mtie]
    alerts:
      mtie: {kind: mask, estimator: mtie, mask: g8272_prtc_a}
      tdev: {kind: mask, estimator: tdev, mask: g8272_prtc_a}

# What `stabvard demo` runs. EPOCH becomes the Unix time of one day ago.
refresh: 1s
fft_refresh: 10s

sources:
  caesium:
    kind: simulated
    epoch: EPOCH
    seed: 1
    offset: 2e-13
    adev: {white_pm: 2e-12, white_fm: 3.5e-12, flicker_fm: 1e-14}
    reference: &standard
      # Three clocks are measured against it. Its noise grows fivefold, 20 s after the start.
      {kind: simulated, seed: 7, noise_steps: [[86420, 5]], adev: {white_fm: 4e-12}}
  ocxo:
    {kind: simulated, epoch: EPOCH, seed: 2, offset: 3e-10, drift_per_day: 5e-11, reference: *standard,
     adev: {white_pm: 2e-12, flicker_fm: 6e-13, random_walk_fm: 1.5e-14}}
  rubidium:
    {kind: simulated, epoch: EPOCH, seed: 3, offset: -4e-12, reference: *standard,
     adev: {white_fm: 7e-12, flicker_fm: 8e-14}}
  crystal:
    # Switched on a day ago.
    {kind: simulated, epoch: EPOCH, seed: 8, offset: -3e-9, warm_ups: [[2m, 2e-8]], ageing: [8e-10, 1h],
     adev: {white_pm: 2e-11, flicker_fm: 3e-12}}
  gnss:
    {kind: simulated, epoch: EPOCH, seed: 4, sawtooth: 8ns, steering: 3h,
     adev: {white_pm: 5e-10, white_fm: 5e-11}}
  thermometer: &room
    # Degrees, under an air conditioner that runs every 20 minutes.
    {kind: simulated, epoch: EPOCH, seed: 6, output: environment, offset: 22,
     cycles: [[20m, 0.4]], adev: {random_walk_fm: 2e-3}}
  warm:
    {kind: simulated, epoch: EPOCH, seed: 5, offset: 2e-11, drift_per_day: 1e-11,
     adev: {white_fm: 1e-11}, room: *room, sensitivity: 1e-11, lag: 2m}

defaults:
  windows: [1m, 1h, 1d]
  estimators: [oadev, mdev, ohdev, f_oadev, tdev]
  holdover: [1h]
  holdover_limit: [100ns]
  alerts:
    worse: &worse {kind: degradation, window: 1m, baseline: 1d}
    steps: {kind: jump}

channels:
  simulated-caesium:
    source: caesium
    alerts:
      spec: {kind: mask, window: 1d, estimator: oadev, limits: {1s: 8e-12, 100s: 8.5e-13, 10000s: 1e-13}}
      offset: {kind: offset, window: 1h, max: 1e-12}
  simulated-ocxo:
    source: ocxo
    alerts:
      ageing: {kind: drift, window: 1d, max_per_day: 1e-10}
  simulated-new-crystal:
    source: crystal
    windows: [1m, 1h, 1d, 2d]
    holdover: [1h, 6h]
    project: [30d, 365d]
  simulated-rubidium:
    source: rubidium
  simulated-gnss:
    source: gnss
    estimators: [oadev, tdev, mtie]
    alerts:
      prtc: {kind: standard, standard: g8272_prtc_a, window: 1h}
      far-off: {kind: limit, max_abs: 100ns}
  simulated-cycling-room:
    source: warm
    environment: [simulated-thermometer]
  simulated-thermometer:
    source: thermometer
    unit: °C

groups:
  lab:
    channels: [simulated-caesium, simulated-ocxo, simulated-rubidium]
    windows: [1h, 1d]
    alerts: {worse: *worse, steps: {kind: jump}}

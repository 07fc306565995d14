# The daemon of compose.yaml: a simulated clock, and whatever is published to clocks/NAME/phase.

listen: 0.0.0.0:11139

sources:
  broker: {kind: mqtt, host: mosquitto, client_id: stabvard}
  simulator: {kind: simulated, adev: {white_fm: 1e-11, random_walk_fm: 1e-14}}

defaults:
  windows: [10m, 1d]
  alerts:
    worse: {kind: degradation}
    steps: {kind: jump}

channels:
  simulated: {source: simulator}
  "{}": {source: broker, topic: clocks/+/phase, input: phase}

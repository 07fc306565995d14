# Three clocks on a multi-TICC server. The hats show which one got worse.

sources:
  ticc: {kind: tcp, host: 127.0.0.1, port: 9190, format: ticc}

defaults:
  windows: [10m, 1d]
  estimators: [oadev, mdev]

channels:
  input-a: {source: ticc, select: chA}
  input-b: {source: ticc, select: chB}
  input-c: {source: ticc, select: chC}
  ab: {difference: [input-a, input-b]}
  ac: {difference: [input-a, input-c]}
  bc: {difference: [input-b, input-c]}
  # First the two pairs that include the clock, then the one that does not.
  clock-a: {hat: [ab, ac, bc], alerts: {worse: {kind: degradation}}}
  clock-b: {hat: [ab, bc, ac], alerts: {worse: {kind: degradation}}}
  clock-c: {hat: [ac, bc, ab], alerts: {worse: {kind: degradation}}}

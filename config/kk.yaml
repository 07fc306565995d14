# Two inputs of a K+K FXE, from the daily files that its software writes.

sources:
  fxe: {kind: file, path: "/srv/kk/*_1_Frequ.txt", format: kk}

channels:
  beat-1: {source: fxe, column: 1, nominal: 20MHz}
  beat-2: {source: fxe, column: 2, nominal: 10.47MHz}

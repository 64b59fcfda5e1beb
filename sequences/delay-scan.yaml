name: Pulse response by electro-optic sampling
description: Run with bench-eo.yaml.

parameters:
  sample: unnamed
  window: 160 ps  # from the position that the bench calls zero
  step: 1 ps
  repeats: 3

setup:
  # At each delay labctl waits for this filter to settle, so the time constant sets the pace.
  lockin: {reference: external, sensitivity: auto, time_constant: 10 ms, slope: 24 dB/oct}

steps:
  - delay_scan: {stage: delay, lockin: lockin, from: 0 ps, to: $window, step: $step, repeats: $repeats, as: scan}

process:
  waveform: {op: average, input: scan, over: repeat}  # with the uncertainty of the mean
  spectrum: {op: spectrum, input: waveform}

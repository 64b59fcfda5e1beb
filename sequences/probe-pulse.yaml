name: A picosecond pulse in volts, without the probe's ringing
description: Run with bench-probe.yaml.

parameters:
  reference: 100 mV
  table: models/litao3-probe.csv  # the standard line and tip: labctl probe-table solves yours
  height: 5 um
  step: 0.2 ps

setup:
  along: {position: 7 mm}  # the pulse passes at 23 ps, and its reflection 53 ps later
  lockin: {reference: external, sensitivity: auto, time_constant: 3 s, slope: 24 dB/oct}

steps:
  - prompt: {text: Put the reference signal of $reference on the line., simulate: {drive: reference}}
  - measure: {read: [lockin.x, lockin.y], as: known}
  - prompt: {text: Switch to pulses. Do not touch the probe., simulate: {drive: pulse}}
  - set: {lockin.time_constant: 300 ms}
  - delay_scan: {stage: delay, lockin: lockin, from: 19 ps, to: 45 ps, step: $step, as: scan}  # it rings for 20 ps

process:
  # undisturbed vouches that nobody touched the probe at the second prompt.
  volts: {op: probe_scale, input: scan, reference: known, voltage: $reference, undisturbed: on}
  probe: {op: probe_model, table: $table, height: $height}
  # A 1 ps pulse reaches beyond the band in which the table holds, so the result is flagged out_of_band.
  pulse: {op: deconvolve, input: volts, response: probe}
  figures: {op: pulse_figures, input: pulse}

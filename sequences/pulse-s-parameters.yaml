name: A two-port from four gated pulse scans
description: Run with bench-probe.yaml.

# The sites are 1.5 mm from the device, so the pulses pass them 13 ps before and 13 ps after it.
# That lets the crystal ring down, for 20 ps, before the reflection comes.
parameters:
  step: 0.25 ps
  time_constant: 300 ms
  stop: 150 GHz

setup:
  lockin: {reference: external, sensitivity: auto, time_constant: $time_constant, slope: 24 dB/oct}

steps:
  - prompt: {text: Launch the pulses at port 1., simulate: {drive: pulse, port: 1}}
  - set: {along.position: 8.5 mm}
  - delay_scan: {stage: delay, lockin: lockin, from: 33 ps, to: 87 ps, step: $step, as: near1}
  - set: {along.position: 11.5 mm}
  - delay_scan: {stage: delay, lockin: lockin, from: 33 ps, to: 87 ps, step: $step, as: far1}
  - prompt: {text: Launch the pulses at port 2., simulate: {drive: pulse, port: 2}}
  - delay_scan: {stage: delay, lockin: lockin, from: 33 ps, to: 87 ps, step: $step, as: near2}
  - set: {along.position: 8.5 mm}
  - delay_scan: {stage: delay, lockin: lockin, from: 33 ps, to: 87 ps, step: $step, as: far2}

process:
  loaded:
    op: pulse_s_parameters
    s11: near1
    s21: far1
    s12: far2
    s22: near2
    gates: {incident: [33 ps, 59 ps], reflected: [60 ps, 87 ps]}
    distances: [1.5 mm, 1.5 mm]
    permittivity: 7.1  # of your line
    band: [5 GHz, $stop]
    step: 5 GHz
  # The table is that of the standard line and tip: labctl probe-table solves yours.
  probe: {op: probe_model, table: models/litao3-probe.csv, height: 5 um}
  device: {op: remove_loading, input: loaded, probe: probe, seen: under}

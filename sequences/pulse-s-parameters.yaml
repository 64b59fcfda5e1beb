name: A two-port from four gated pulse scans
description: Run with bench-probe.yaml.

# The sites are 1 mm from the device, so the pulses pass them 9 ps before and 9 ps after it.
parameters:
  step: 0.25 ps
  time_constant: 300 ms
  stop: 150 GHz

setup:
  lockin: {reference: external, sensitivity: auto, time_constant: $time_constant, slope: 24 dB/oct}

steps:
  - prompt: {text: Launch the pulses at port 1., simulate: {drive: pulse, port: 1}}
  - set: {along.position: 9 mm}
  - delay_scan: {stage: delay, lockin: lockin, from: 37 ps, to: 73 ps, step: $step, as: near1}
  - set: {along.position: 11 mm}
  - delay_scan: {stage: delay, lockin: lockin, from: 37 ps, to: 73 ps, step: $step, as: far1}
  - prompt: {text: Launch the pulses at port 2., simulate: {drive: pulse, port: 2}}
  - delay_scan: {stage: delay, lockin: lockin, from: 37 ps, to: 73 ps, step: $step, as: near2}
  - set: {along.position: 9 mm}
  - delay_scan: {stage: delay, lockin: lockin, from: 37 ps, to: 73 ps, step: $step, as: far2}

process:
  loaded:
    op: pulse_s_parameters
    s11: near1
    s21: far1
    s12: far2
    s22: near2
    gates: {incident: [37 ps, 53 ps], reflected: [55 ps, 73 ps]}
    distances: [1 mm, 1 mm]
    permittivity: 7.1  # of your line
    band: [5 GHz, $stop]
    step: 5 GHz
  # The table describes the simulated probe: use a field solver's for yours.
  probe: {op: probe_model, table: models/litao3-probe.csv, height: 5 um}
  device: {op: remove_loading, input: loaded, probe: probe, seen: under}

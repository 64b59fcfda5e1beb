name: How alike a hybrid's two outputs are
description: Run with bench-hybrid.yaml.

parameters:
  points: 201

setup:
  # With correction: on, calibrate the analyser from its own panel first.
  vna: {start: 10 MHz, stop: 4 GHz, points: $points, power: -5 dBm, if_bandwidth: 1 kHz, correction: on}

steps:
  - port_pairs:
      vna: vna
      ports: 3
      names: [input, 0° output, 180° output]
      do:
        - measure: {read: [vna.s], as: pairs}

process:
  hybrid: {op: combine, input: pairs}
  tracking: {op: tracking, input: hybrid, nominal: 180 deg}

expect:  # limits that the simulated hybrid meets: put in your own
  - {dataset: tracking, variable: magnitude, min: -0.5 dB, max: 0.5 dB}
  - {dataset: tracking, variable: phase, min: -4 deg, max: 4 deg}

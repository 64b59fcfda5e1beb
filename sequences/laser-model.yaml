name: An equivalent circuit of the laser
description: Run with bench-vcsel.yaml.

parameters:
  current: 4 mA
  points: 201

setup:
  # With correction: on, calibrate the analyser from its own panel first.
  vna: {start: 10 MHz, stop: 5 GHz, points: $points, power: -12 dBm, if_bandwidth: 100 Hz, correction: on}
  bias: {mode: current, compliance: 3 V, current: $current, output: on}

steps:
  - port_pairs:
      vna: vna
      ports: 3
      names: [anode, cathode, photodetector]
      do:
        - measure: {read: [vna.s], as: pairs}

process:
  laser: {op: combine, input: pairs}
  modes: {op: mixed_mode, input: laser, balanced: [[1, 2]]}
  model: {op: fit, input: modes, netlist: models/vcsel.cir}  # start its values near those of your laser

expect:  # limits that the simulated laser meets: put in your own
  - {dataset: model, variable: offset, max: 0.2 dB}
  - {dataset: model, variable: Rjunction, min: 70 ohm, max: 85 ohm}

name: Three-port laser on a two-port analyser
description: Run with bench-vcsel.yaml.

parameters:
  sample: unnamed
  current: 4 mA
  points: 401

setup:
  # With correction: on, calibrate the analyser from its own panel first.
  vna: {start: 10 MHz, stop: 4 GHz, points: $points, power: -12 dBm, if_bandwidth: 1 kHz, correction: on}
  bias: {mode: current, compliance: 3 V, current: $current, output: on}

steps:
  - port_pairs:  # asks for each cable move, with RF and bias off
      vna: vna
      ports: 3
      names: [anode, cathode, photodetector]
      do:
        - measure: {read: [vna.s], as: pairs}

process:
  laser: {op: combine, input: pairs}  # idle ports count as matched; if not, give terminations
  modes: {op: mixed_mode, input: laser, balanced: [[1, 2]]}  # anode and cathode are one balanced port
  rejection: {op: cmrr, input: modes}

expect:  # limits that the simulated laser meets: put in your own
  - {dataset: rejection, variable: cmrr, where: {frequency: [100 MHz, 1.2 GHz]}, min: 30 dB}

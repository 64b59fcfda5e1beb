name: Three-port laser on a two-port analyser
description: Run with bench-vcsel.yaml.

parameters:
  sample: unnamed
  current: 4 mA
  points: 401

setup:
  vna: {start: 10 MHz, stop: 4 GHz, points: $points, power: -12 dBm, if_bandwidth: 1 kHz, correction: on}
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
  rejection: {op: cmrr, input: modes}

expect:
  - {dataset: rejection, variable: cmrr, where: {frequency: [100 MHz, 1.2 GHz]}, min: 30 dB}

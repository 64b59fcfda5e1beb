name: Common-mode rejection across the laser's bias range
description: Run with bench-vcsel.yaml.

parameters:
  sample: unnamed
  lowest: 2 mA
  highest: 6 mA
  step: 1 mA
  points: 201

setup:
  vna: {start: 10 MHz, stop: 4 GHz, points: $points, power: -12 dBm, if_bandwidth: 1 kHz, correction: on}
  bias: {mode: current, compliance: 3 V, output: on}

steps:
  - port_pairs:  # around the sweep, because a source is quicker to move than a cable
      vna: vna
      ports: 3
      names: [anode, cathode, photodetector]
      do:
        - sweep:
            over: bias.current
            from: $lowest
            to: $highest
            step: $step
            settle: 250 ms
            do:
              - measure: {read: [vna.s, bias.voltage], as: pairs}

process:
  laser: {op: combine, input: pairs}
  modes: {op: mixed_mode, input: laser, balanced: [[1, 2]]}
  rejection: {op: cmrr, input: modes}

expect:
  - {dataset: rejection, variable: cmrr, where: {frequency: [100 MHz, 1 GHz]}, min: 30 dB}

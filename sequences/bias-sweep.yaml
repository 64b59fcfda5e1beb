name: Common-mode rejection across the laser's bias range
description: Run with bench-vcsel.yaml.

parameters:
  sample: unnamed
  lowest: 2 mA
  highest: 6 mA  # the RF adds about 0.9 mA at its peaks
  step: 1 mA
  points: 201

setup:
  # With correction: on, calibrate the analyser from its own panel first.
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
            settle: 250 ms  # for the laser to reach its new temperature
            do:
              - measure: {read: [vna.s, bias.voltage], as: pairs}

process:
  laser: {op: combine, input: pairs}  # a three-port at each current
  modes: {op: mixed_mode, input: laser, balanced: [[1, 2]]}  # anode and cathode are one balanced port
  rejection: {op: cmrr, input: modes}

expect:  # limits that the simulated laser meets: put in your own
  - {dataset: rejection, variable: cmrr, where: {frequency: [100 MHz, 1 GHz]}, min: 30 dB}

name: Modulation bandwidth against bias
description: Run with bench-vcsel.yaml.

parameters:
  sample: unnamed
  points: 201

setup:
  # Close to threshold, the drive must be small beside the bias: -30 dBm is about 110 µA peak.
  # With correction: on, calibrate the analyser from its own panel first.
  vna: {start: 50 MHz, stop: 6 GHz, points: $points, power: -30 dBm, if_bandwidth: 100 Hz, correction: on}
  bias: {mode: current, compliance: 3 V, output: on}

steps:
  - port_pairs:
      vna: vna
      ports: 3
      names: [anode, cathode, photodetector]
      do:
        - sweep:
            over: bias.current
            values: [0.7 mA, 0.8 mA, 0.9 mA, 1 mA, 1.2 mA, 1.5 mA, 2 mA]
            settle: 250 ms
            do:
              - measure: {read: [vna.s], as: pairs}

process:
  laser: {op: combine, input: pairs}
  modes: {op: mixed_mode, input: laser, balanced: [[1, 2]]}
  response: {op: s_parameter, input: modes, parameter: [s3, d1]}
  speed: {op: bandwidth, input: modes, parameter: [s3, d1]}  # to the photodetector from the differential drive

expect:  # limits that the simulated laser meets: put in your own
  - {dataset: speed, variable: bandwidth, where: {current: 2 mA}, min: 3.5 GHz}

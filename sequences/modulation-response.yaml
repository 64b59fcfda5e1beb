name: Relaxation frequency and damping against bias
description: Run with bench-fast-vcsel.yaml.

parameters:
  sample: unnamed
  points: 401

setup:
  # Sweep past the highest resonance. The drive must be small beside the bias: -25 dBm is about 0.2 mA peak.
  # The ratio of two biases cancels cables, package and photodetector, so neither needs to be known.
  vna: {start: 100 MHz, stop: 26 GHz, points: $points, power: -25 dBm, if_bandwidth: 30 Hz, correction: on}
  bias: {mode: current, compliance: 3 V, output: on}

steps:
  - prompt:
      text: Connect port 1 to the laser's anode and port 2 to the photodetector, and end the cathode in 50 ohm.
      simulate: {analyser: vna, ports: [1, 3]}
  - sweep:
      over: bias.current
      values: [1.5 mA, 2 mA, 2.5 mA, 3 mA, 4 mA, 5 mA, 6 mA, 7 mA]
      settle: 250 ms
      do:
        - measure: {read: [vna.s], as: response}

process:
  resonance: {op: modulation_response, input: response}

expect:  # limits that the simulated laser meets: put in your own
  - {dataset: resonance, variable: relaxation_frequency, where: {current: 4 mA}, min: 15 GHz}

name: Light and voltage against current
description: Run with bench-liv.yaml.

parameters:
  sample: unnamed
  highest: 7 mA
  points: 36
  wavelength: 850 nm

setup:
  meter: {wavelength: $wavelength, averages: 10, range: auto}
  bias: {mode: current, compliance: 3 V, output: on}

steps:
  - sweep:
      over: bias.current
      from: 0 mA
      to: $highest
      points: $points
      settle: 20 ms
      refine: {reading: meter.power, extra: 24}  # these go to the threshold first
      do:
        - measure: {read: [meter.power, bias.voltage], as: curve}

process:
  laser: {op: liv, input: curve}

expect:
  - {dataset: laser, variable: threshold, max: 2 mA}

name: Light and voltage against current
description: Run with bench-liv.yaml.

parameters:
  sample: unnamed
  highest: 7 mA  # past the simulated laser's roll-over; stay within your own laser's rating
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
      refine: {reading: meter.power, extra: 24}  # more points where the curve bends, as at the threshold
      do:
        - measure: {read: [meter.power, bias.voltage], as: curve}

process:
  laser: {op: liv, input: curve}

expect:  # limits that the simulated laser meets: put in your own
  - {dataset: laser, variable: threshold, max: 2 mA}

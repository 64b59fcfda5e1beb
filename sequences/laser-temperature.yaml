name: Threshold and slope against temperature
description: Run with bench-cooled.yaml.

parameters:
  sample: unnamed
  temperatures: [25 °C, 45 °C, 65 °C]
  settle: 90 s  # what your mount needs for the largest step; the dataset `mount` shows whether it was enough
  highest: 4 mA  # stay within your own laser's rating at the highest temperature
  points: 41
  wavelength: 850 nm

setup:
  tec: {setpoint: 25 °C, output: on}
  meter: {wavelength: $wavelength, averages: 10, range: auto}
  bias: {mode: current, compliance: 3 V, output: on}

steps:
  - sweep:
      over: tec.setpoint
      values: $temperatures
      settle: $settle
      do:
        - measure: {read: tec.temperature, as: mount}
        - sweep:
            over: bias.current
            from: 0 mA
            to: $highest
            points: $points
            settle: 20 ms
            do:
              - measure: {read: [meter.power, bias.voltage], as: curve}
        - set: {bias.current: 0 mA}  # dark while the temperature changes

process:
  laser: {op: liv, input: curve}

expect:  # limits that the simulated laser meets: put in your own
  - {dataset: laser, variable: threshold, max: 2 mA}

name: Threshold and light above it, for each laser at two temperatures
description: Run with bench-cooled-laser.yaml.
setup:
  tec: {setpoint: 25 °C, output: on}
  meter: {wavelength: 850 nm}
  bias: {mode: current, compliance: 3 V, output: on}
steps:
  - for_each:
      rows: lasers.csv  # or a list of mappings; the first column labels the axis
      as: device
      do:
        - prompt: Mount $(device.name)
        - sweep:
            over: tec.setpoint
            values: [25 °C, 55 °C]
            do:
              - wait: {until: abs(tec.temperature - tec.setpoint) < 0.05 K, for: 20 s, timeout: 15 min}
              - sweep:
                  over: bias.current
                  from: 0 mA
                  to: $(device.highest)
                  step: 0.1 mA
                  do:
                    - measure: {read: [meter.power, bias.voltage], as: curve}
              - if:
                  test: meter.power > 50 uW
                  do:
                    - set: {bias.current: $(3 * figures.threshold)}  # of this device, at this temperature
                    - measure: {read: [meter.power], as: working_point}
              - set: {bias.current: 0 mA}
process:
  figures: {op: liv, input: curve}

name: Light over a night
description: Run with bench-cooled-laser.yaml.
setup:
  meter: {wavelength: 850 nm}
  tec: {setpoint: 25 °C, output: on}
  bias: {mode: current, compliance: 3 V, current: 4 mA, output: on}
steps:
  - repeat:
      every: 10 s  # on a fixed grid, whatever a reading takes; the axis is `elapsed`
      for: 8 h
      do:
        - measure: {read: [meter.power], as: log}

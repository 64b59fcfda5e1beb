name: The four waveforms of Stimac's thesis (Zagreb 2020), two periods of each
description: Included by probe-waveforms.yaml.

parameters:
  detector: any
  averages: 500

setup:
  scope:  # before the generator: 20 Vpp must not meet a 50 ohm input
    {ch1_coupling: 1 Mohm, ch1_range: 25 V, ch2_coupling: 50 ohm, ch2_range: 100 mV,
     trigger: ch1, trigger_level: 0 V, points: 1000, averages: $averages}
  bias: {mode: current, compliance: 3 V, current: 4 mA, output: on}
  generator: {load: high, shape: square, frequency: 10 MHz, amplitude: 20 Vpp, output: on}

steps:
  - set: {scope.span: 200 ns}
  - measure: {read: [scope.ch1, scope.ch2], as: square_$(detector)}
  - set: {generator.shape: pulse, generator.width: 8 ns, generator.edge: 3.3 ns}
  - measure: {read: [scope.ch1, scope.ch2], as: pulse_$(detector)}
  - set: {generator.shape: triangle, generator.frequency: 800 kHz, scope.span: 2.5 us}
  - measure: {read: [scope.ch1, scope.ch2], as: triangle_$(detector)}
  - set: {generator.shape: exponential, generator.frequency: 4 MHz, generator.decay: 40 ns, scope.span: 500 ns}
  - measure: {read: [scope.ch1, scope.ch2], as: fall_$(detector)}

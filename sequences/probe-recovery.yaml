name: The voltage probe's input, recovered from its output
description: Run with bench-voltage-probe.yaml.

parameters:
  averages: 500

setup:  # 10 dBm and 20 Vpp: only behind the probe's attenuator, never into a bare laser
  # With correction: on, calibrate the analyser from its own panel first.
  vna: {start: 2 MHz, stop: 400 MHz, points: 200, power: 10 dBm, if_bandwidth: 100 Hz, correction: on}
  scope:  # the photodetector passes no DC, so the reference is taken without it too
    {ch1_coupling: 1 Mohm AC, ch1_range: 40 V, ch2_coupling: 50 ohm, ch2_range: 100 mV,
     trigger: ch1, trigger_level: 5 V, span: 500 ns, points: 1000, averages: $averages}
  bias: {mode: current, compliance: 3 V, current: 4 mA, output: on}

steps:
  - prompt:
      text: Connect vna port 1 to tip 1 and port 2 to the photodetector. Terminate tip 2 with 50 ohm.
      simulate: {analyser: vna, ports: [1, 3]}
  - measure: {read: [vna.s], as: path}
  - set: {vna.output: off}
  - prompt: Move tip 1 to the generator and scope channel 1, and the photodetector to channel 2.
  - set:
      generator: {load: high, shape: exponential, frequency: 4 MHz, decay: 40 ns, amplitude: 20 Vpp, output: on}
  - measure: {read: [scope.ch1, scope.ch2], as: record}

process:
  response: {op: voltage_gain, input: path}
  recovered:  # the record holds two whole periods
    {op: deconvolve, input: {dataset: record, variable: ch2}, response: response, periodic: on, band: [2 MHz, 400 MHz]}
  against_input:
    op: compare
    inputs: {at the tips: {dataset: record, variable: ch1}, recovered: {dataset: recovered, variable: ch2}}

expect:  # limits that the simulated probe meets: put in your own
  - {name: Attenuation is 500 within 1 dB, dataset: response, variable: gain, where: {frequency: [10 MHz, 400 MHz]}, min: -55 dB, max: -53 dB}
  - {name: Recovered within 1 % of the swing, dataset: against_input, variable: ch1_difference, min: -0.2 V, max: 0.2 V}

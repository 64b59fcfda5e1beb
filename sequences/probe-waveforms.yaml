name: Four waveforms through the voltage probe, with both photodetectors
description: Run with bench-voltage-probe.yaml.

parameters:
  averages: 500

steps:  # 20 Vpp: only into the probe's attenuator, never into a bare laser
  - prompt:
      text: Put the generator and scope channel 1 on the tips, and the 2 MHz photodetector on channel 2.
      simulate: {detector: 2 MHz}
  - include: {file: parts/four-waveforms.yaml, with: {detector: 2MHz, averages: $averages}}
  - prompt:
      text: Put the 10 kHz photodetector on scope channel 2.
      simulate: {detector: 10 kHz}
  - include: {file: parts/four-waveforms.yaml, with: {detector: 10kHz, averages: $averages}}

process:
  square: {op: compare, inputs: {10 kHz: square_10kHz, 2 MHz: square_2MHz}, along: detector, variables: [ch2]}
  pulse: {op: compare, inputs: {10 kHz: pulse_10kHz, 2 MHz: pulse_2MHz}, along: detector, variables: [ch2]}
  triangle: {op: compare, inputs: {10 kHz: triangle_10kHz, 2 MHz: triangle_2MHz}, along: detector, variables: [ch2]}
  fall: {op: compare, inputs: {10 kHz: fall_10kHz, 2 MHz: fall_2MHz}, along: detector, variables: [ch2]}

expect:  # for the simulated probe, which loads 10 V down to 9.5 V; a 500th of that is 19 mV
  - {name: The square's top is flat, dataset: square_10kHz, variable: ch2, where: {time: [10 ns, 45 ns]}, min: 17 mV, max: 21 mV}
  - {name: It droops with the 2 MHz detector, dataset: square_2MHz, variable: ch2, where: {time: [40 ns, 45 ns]}, min: 12 mV, max: 17 mV}
  - {name: The pulse keeps its height, dataset: pulse_10kHz, variable: ch2, where: {time: [3.5 ns, 5 ns]}, min: 31 mV, max: 39 mV}
  - {name: The triangle keeps its peak, dataset: triangle_10kHz, variable: ch2, where: {time: [305 ns, 320 ns]}, min: 17 mV, max: 21 mV}
  - {name: The 2 MHz detector loses the triangle, dataset: triangle_2MHz, variable: ch2, min: -7 mV, max: 7 mV}

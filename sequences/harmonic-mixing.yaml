name: Transmission by harmonic mixing
description: Run with bench-probe.yaml.

parameters:
  stop: 39 GHz
  step: 1 GHz
  repetition_rate: 82 MHz  # of the laser
  offset: 2 MHz  # the beat between the drive and the nearest harmonic of that rate

setup:
  along: {position: 12 mm}  # behind the device
  synth: {reference: external, frequency: 1 GHz, power: 10 dBm, output: on}
  lockin: {reference: external, sensitivity: auto, time_constant: 300 ms, slope: 24 dB/oct}

steps:
  - prompt:
      text: Connect the synthesizer to port 1 of the plain line.
      simulate: {drive: synthesizer, device: thru}
  - harmonic_sweep:
      synthesizer: synth
      lockin: lockin
      repetition_rate: $repetition_rate
      offset: $offset
      from: 1 GHz
      to: $stop
      step: $step
      as: reference
  - prompt:
      text: Change to the line with the device, and bring the probe to the same height.
      simulate: {drive: synthesizer, device: {resistance: 30 ohm, capacitance: 40 fF}}
  - harmonic_sweep:
      synthesizer: synth
      lockin: lockin
      repetition_rate: $repetition_rate
      offset: $offset
      from: 1 GHz
      to: $stop
      step: $step
      as: device

process:
  transmission: {op: harmonic_ratio, input: device, reference: reference}

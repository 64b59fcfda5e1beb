name: A microwave waveform in equivalent time
description: Run with bench-probe.yaml.

parameters:
  frequency: 10 GHz
  repetition_rate: 82 MHz  # of the laser, which must share a frequency reference with the synthesizer
  offset: 10 Hz  # one period of the drive then takes 0.1 s

setup:
  along: {position: 12 mm}
  synth: {reference: external, frequency: $frequency, pulse_modulation: on, power: 13 dBm, output: on}
  lockin: {reference: external, sensitivity: 1 mV, time_constant: 1 ms, slope: 12 dB/oct}

steps:
  - prompt:
      text: Connect the synthesizer to port 1 of the line, and its chopping to the lock-in's reference.
      simulate: {drive: synthesizer}
  - beat_record:
      synthesizer: synth
      lockin: lockin
      repetition_rate: $repetition_rate
      frequency: $frequency
      offset: $offset
      periods: 3
      as: record

process:
  waveform: {op: equivalent_time, input: record}

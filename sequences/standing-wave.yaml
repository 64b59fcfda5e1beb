name: Reflection from the standing wave on a line
description: Run with bench-probe.yaml.

parameters:
  start: 10 GHz
  stop: 39 GHz
  points: 15
  sites: 9  # under half a wavelength apart: that is 1.4 mm at 40 GHz
  repetition_rate: 82 MHz  # of the laser
  offset: 2 MHz  # the beat between the drive and the nearest harmonic of that rate

setup:
  synth: {reference: external, frequency: $start, power: 10 dBm, output: on}
  lockin: {reference: external, sensitivity: auto, time_constant: 100 ms, slope: 24 dB/oct}

steps:
  - prompt:
      text: Connect the synthesizer to port 1 of the line.
      simulate: {drive: synthesizer, port: 1}
  - sweep:
      over: along.position
      from: 5 mm
      to: 9 mm
      points: $sites
      do:
        - harmonic_sweep:
            synthesizer: synth
            lockin: lockin
            repetition_rate: $repetition_rate
            offset: $offset
            from: $start
            to: $stop
            points: $points
            as: sites

process:
  reflection: {op: standing_wave, input: sites, plane: 10 mm, permittivity: 7.1}  # the device's place, and your line

expect:
  - {dataset: reflection, variable: residual, max: 0.03, name: two waves explain the readings}

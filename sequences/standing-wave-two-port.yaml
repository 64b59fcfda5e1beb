name: A two-port from the standing waves on both its sides
description: Run with bench-probed-amplifier.yaml.

# After Wu (PhD thesis, McMaster 1996). The line's ends need not be matched, but must stay as they are during a drive.
# Keep the probe's height the same on both sides: a micrometre changes the transmissions by over 1 dB.
parameters:
  start: 10 GHz
  stop: 39 GHz
  points: 8
  sites: [5 mm, 6 mm, 7 mm, 8 mm, 9 mm, 11 mm, 12 mm, 13 mm, 14 mm, 15 mm]  # half a wavelength is 1.4 mm at 40 GHz
  repetition_rate: 82 MHz  # of the laser
  offset: 2 MHz  # the beat between the drive and the nearest harmonic of that rate

setup:
  synth: {reference: external, frequency: $start, power: 10 dBm, output: on}
  lockin: {reference: external, sensitivity: auto, time_constant: 300 ms, slope: 24 dB/oct}

steps:
  - prompt:
      text: Connect the synthesizer to port 1 of the line, and terminate the other.
      simulate: {drive: synthesizer, port: 1}
  - sweep:
      over: along.position
      values: $sites
      do:
        - harmonic_sweep:
            {synthesizer: synth, lockin: lockin, repetition_rate: $repetition_rate, offset: $offset,
             from: $start, to: $stop, points: $points, as: forward}
  - prompt:
      text: Connect the synthesizer to port 2 of the line, and terminate the other.
      simulate: {drive: synthesizer, port: 2}
  - sweep:
      over: along.position
      values: $sites
      do:
        - harmonic_sweep:
            {synthesizer: synth, lockin: lockin, repetition_rate: $repetition_rate, offset: $offset,
             from: $start, to: $stop, points: $points, as: reverse}

process:
  device:
    op: standing_wave_two_port
    forward: forward
    reverse: reverse
    planes: [10 mm, 10 mm]  # where the device begins and ends
    permittivity: 7.1  # of your line

expect:
  - {dataset: device, variable: residual, max: 0.03, name: two waves on each side explain the readings}

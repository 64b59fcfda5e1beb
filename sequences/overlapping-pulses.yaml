name: A two-port from pulses whose tails run into their reflections
description: Run with bench-probed-amplifier.yaml.

# After Wu (PhD thesis, McMaster 1996). The sites are 0.75 mm from the device, so a pulse peaks there at 43 ps and its
# reflection at 57 ps, on the tail.
parameters:
  step: 0.5 ps
  time_constant: 300 ms
  start: 45 GHz  # below this, the result rests on the part of the tail that the reflection hides
  stop: 150 GHz

setup:
  lockin: {reference: external, sensitivity: auto, time_constant: $time_constant, slope: 24 dB/oct}

steps:
  - prompt: {text: Launch the pulses at port 1., simulate: {drive: pulse, port: 1}}
  - set: {along.position: 9.25 mm}
  - delay_scan: {stage: delay, lockin: lockin, from: 35 ps, to: 105 ps, step: $step, as: near1}
  - set: {along.position: 10.75 mm}
  - delay_scan: {stage: delay, lockin: lockin, from: 35 ps, to: 105 ps, step: $step, as: far1}
  - prompt: {text: Launch the pulses at port 2., simulate: {drive: pulse, port: 2}}
  - delay_scan: {stage: delay, lockin: lockin, from: 35 ps, to: 105 ps, step: $step, as: near2}
  - set: {along.position: 9.25 mm}
  - delay_scan: {stage: delay, lockin: lockin, from: 35 ps, to: 105 ps, step: $step, as: far2}

process:
  device:
    op: overlapping_pulses
    s11: near1
    s21: far1
    s12: far2
    s22: near2
    fit: [35 ps, 52.5 ps]  # until the reflection rises
    shape: gaussian_with_tail
    distances: [0.75 mm, 0.75 mm]
    permittivity: 7.1  # of your line
    band: [$start, $stop]
    step: 5 GHz

expect:
  - {dataset: device, variable: error_estimate, max: 0.05, name: the fitted pulse is good enough over the band}

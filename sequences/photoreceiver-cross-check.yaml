name: A photoreceiver's electro-optic response, against a sampling oscilloscope's
description: Run with bench-photoreceiver.yaml.

# After Williams, Hale, Clement and Morgan, "Mismatch corrections for electro-optic sampling systems" (NIST).
# The three files are of a simulated oscilloscope on the simulated receiver: put in your own.
parameters:
  record: models/scope-record.csv  # the receiver's pulse, with the receiver directly on the oscilloscope
  scope_response: models/scope-response.csv  # from the oscilloscope's calibration
  scope_reflection: models/scope-reflection.s1p
  stop: 40 GHz
  points: 79
  window: 1.2 ns  # echoes come every 500 ps
  step: 5 ps
  repeats: 3
  capacitance: 1.5 pF/cm  # of the wafer's lines

setup:
  vna: {start: 1 GHz, stop: $stop, points: $points, power: -15 dBm, if_bandwidth: 100 Hz, correction: off}
  lockin: {reference: external, sensitivity: 20 mV, time_constant: 30 ms, slope: 24 dB/oct}

steps:
  - calibrate: {vna: vna, method: solt, as: coax}
  - prompt:
      text: Connect vna port 1 to the receiver.
      simulate: {analyser: vna, connect: analyser-to-receiver}
  - measure: {read: vna.s, as: receiver_raw}

  - calibrate:
      vna: vna
      method: multiline_trl
      first_tier: coax
      lines: [0 mm, 1 mm, 2.5 mm, 6.5 mm, 14 mm]
      permittivity_estimate: 5
      capacitance: $capacitance
      as: wafer
  - prompt:
      text: Land the probe of vna port 1 on the line that ends in a resistor.
      simulate: {analyser: vna, connect: analyser-to-probe, line_end: resistor}
  - measure: {read: vna.s, as: end_raw}
  - prompt:
      text: Leave the probe down, and connect the receiver to it in place of the cable.
      simulate: {analyser: vna, connect: receiver-to-probe}
  - delay_scan: {stage: delay, lockin: lockin, from: 0 ps, to: $window, step: $step, repeats: $repeats, as: scan}

process:
  receiver: {op: correct, input: receiver_raw, calibration: coax, port: 1}
  line_end: {op: correct, input: end_raw, calibration: wafer, port: 1}
  by_sampling: {op: source_response, input: scan, source: receiver, probe: wafer_head, termination: line_end}
  by_scope:
    {op: scope_response, input: $record, source: receiver, reflection: $scope_reflection, response: $scope_response}
  # The two have scales and time origins of their own, so their magnitudes are compared, each relative to its DC value.
  sampled: {op: normalize, input: {dataset: by_sampling, variable: magnitude}, band: [2 GHz, 8 GHz]}
  recorded: {op: normalize, input: {dataset: by_scope, variable: magnitude}, band: [2 GHz, 8 GHz]}
  both:
    op: compute
    inputs: [sampled, recorded]
    variables:
      electro_optic: dB20(sampled.magnitude)
      oscilloscope: dB20(recorded.magnitude)
      difference: electro_optic - oscilloscope

expect:
  - {dataset: both, variable: difference, min: -0.3 dB, max: 0.3 dB, name: both methods give one response}

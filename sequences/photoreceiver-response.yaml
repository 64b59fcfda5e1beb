name: A photoreceiver's response, corrected for mismatch with two line ends
description: Run with bench-photoreceiver.yaml.

# After Williams, Hale, Clement and Morgan, "Mismatch corrections for electro-optic sampling systems" (NIST).
parameters:
  stop: 40 GHz
  points: 196
  window: 2.15 ns  # echoes come every 500 ps
  step: 5 ps
  repeats: 4
  capacitance: 1.5 pF/cm  # of the wafer's lines

setup:
  vna: {start: 1 GHz, stop: $stop, points: $points, power: -15 dBm, if_bandwidth: 100 Hz, correction: off}
  lockin: {reference: external, sensitivity: 20 mV, time_constant: 10 ms, slope: 24 dB/oct}

steps:
  - calibrate: {vna: vna, method: solt, as: coax}
  - prompt:
      text: Connect vna port 1 to the receiver.
      simulate: {analyser: vna, connect: analyser-to-receiver, line_end: open}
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
      text: Land the probe of vna port 1 on the open line.
      simulate: {analyser: vna, connect: analyser-to-probe, line_end: open}
  - measure: {read: vna.s, as: open_raw}
  - prompt:
      text: Leave the probe down, and connect the receiver to it in place of the cable.
      simulate: {analyser: vna, connect: receiver-to-probe, line_end: open}
  - delay_scan: {stage: delay, lockin: lockin, from: 0 ps, to: $window, step: $step, repeats: $repeats, as: open_scan}

  - prompt:
      text: Put the cable back on the probe, and land it on the line that ends in a resistor.
      simulate: {analyser: vna, connect: analyser-to-probe, line_end: resistor}
  - measure: {read: vna.s, as: resistor_raw}
  - prompt:
      text: Leave the probe down, and connect the receiver to it in place of the cable.
      simulate: {analyser: vna, connect: receiver-to-probe, line_end: resistor}
  - delay_scan:
      {stage: delay, lockin: lockin, from: 0 ps, to: $window, step: $step, repeats: $repeats, as: resistor_scan}

process:
  receiver: {op: correct, input: receiver_raw, calibration: coax, port: 1}
  open_end: {op: correct, input: open_raw, calibration: wafer, port: 1}
  resistor_end: {op: correct, input: resistor_raw, calibration: wafer, port: 1}
  with_open: {op: source_response, input: open_scan, source: receiver, probe: wafer_head, termination: open_end}
  with_resistor:
    {op: source_response, input: resistor_scan, source: receiver, probe: wafer_head, termination: resistor_end}
  both: {op: compare, inputs: {resistor: with_resistor, open: with_open}, variables: [v50]}

expect:
  - {dataset: both, variable: agreement, min: 0.85, name: both line ends give one response}

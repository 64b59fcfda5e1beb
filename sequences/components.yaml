name: A resistor and a capacitor, in series and in shunt
description: Run with bench-components.yaml.

parameters:
  step: 10 MHz
  points: 500  # 5 GHz divided by the step

setup:  # two_x_thru needs a sweep whose start equals its step
  # With correction: on, calibrate the analyser from its own panel first.
  vna: {start: $step, stop: 5 GHz, points: $points, power: 0 dBm, if_bandwidth: 100 Hz, correction: on}

steps:
  - prompt: {text: Connect the thru board., simulate: {part: resistor, mount: thru}}
  - measure: {read: [vna.s], as: thru}
  - prompt: {text: Connect the board with the resistor in series., simulate: {part: resistor, mount: series}}
  - measure: {read: [vna.s], as: resistor_board}
  - prompt: {text: Connect the board with the capacitor in series., simulate: {part: capacitor, mount: series}}
  - measure: {read: [vna.s], as: series_board}
  - prompt: {text: Connect the board with the capacitor to ground., simulate: {part: capacitor, mount: shunt}}
  - measure: {read: [vna.s], as: shunt_board}

process:
  resistor_alone: {op: two_x_thru, input: resistor_board, thru: thru}
  series_alone: {op: two_x_thru, input: series_board, thru: thru}
  shunt_alone: {op: two_x_thru, input: shunt_board, thru: thru}
  resistor: {op: component, input: resistor_alone, method: series}
  in_series: {op: component, input: series_alone, method: series}
  in_shunt: {op: component, input: shunt_alone, method: combined, series: series_alone}
  methods: {op: compare, inputs: {shunt: in_shunt, series: in_series}, along: method, variables: [z, esr, self_resonance]}
  resistor_model: {op: fit, input: resistor, netlist: models/resistor.cir}
  capacitor_model: {op: fit, input: in_shunt, netlist: models/capacitor.cir}

expect:  # limits that the simulated parts meet: put in your own
  - {dataset: resistor_model, variable: R, min: 495 ohm, max: 505 ohm}
  - {dataset: resistor_model, variable: relative_rms, max: 1 %}
  - {dataset: capacitor_model, variable: C, min: 95 pF, max: 105 pF}
  - {dataset: capacitor_model, variable: relative_rms, max: 1 %}
  - {dataset: in_shunt, variable: self_resonance, min: 485 MHz, max: 495 MHz}
  - {dataset: in_shunt, variable: esr, where: {frequency: [400 MHz, 600 MHz]}, min: 0.1 ohm, max: 0.3 ohm}
  - {name: Both methods give one impedance, dataset: methods, variable: z_difference, where: {frequency: [100 MHz, 3 GHz]}, max: 0.1 ohm}

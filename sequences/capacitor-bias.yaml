name: A capacitor against its bias voltage
description: Run with bench-components.yaml.

parameters:
  highest: 20 V  # within the ratings of the capacitor and of the bias tees
  step: 2.5 V
  points: 201

setup:
  # With correction: on, calibrate the analyser from its own panel first.
  vna: {start: 10 MHz, stop: 2 GHz, points: $points, power: 0 dBm, if_bandwidth: 100 Hz, correction: on}
  bias: {mode: voltage, compliance: 2 mA, output: on}

steps:
  - prompt: {text: Connect the board with the capacitor to ground., simulate: {part: capacitor, mount: shunt}}
  - sweep:
      over: bias.voltage
      from: 0 V
      to: $highest
      step: $step
      settle: 100 ms
      do:
        - measure: {read: [vna.s, bias.current], as: board}

process:
  alone:  # the board's lines, where they are known and no thru is at hand
    {op: deembed, input: board, fixtures: [{ports: [1, 2], delay: 250 ps, loss: 0.15 dB}]}
  capacitor: {op: component, input: alone, method: shunt}
  model:  # the leak and the skin effect do not follow the bias
    op: fit
    input: capacitor
    netlist: models/capacitor.cir
    hold: {Rleak: 20 kohm, R1: 0.6388 ohm, L2: 63.51 pH, R2: 0.0946 ohm, L3: 103.5 pH, R3: 0.071 ohm}

expect:  # limits that the simulated capacitor meets: put in your own
  - {dataset: model, variable: C, where: {voltage: 0 V}, min: 95 pF, max: 105 pF}
  - {name: At least 45 % is left at any bias, dataset: model, variable: C, min: 45 pF}
  - {dataset: model, variable: relative_rms, max: 1 %}
  - {dataset: capacitor, variable: self_resonance, min: 485 MHz}

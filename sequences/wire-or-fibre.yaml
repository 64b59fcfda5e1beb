name: Common-mode rejection on a wired supply and on light
description: Run with bench-supply.yaml.

parameters:
  sample: unnamed
  voltage: 6 V  # about 4 mA
  points: 401

setup:
  meter: {wavelength: 850 nm, averages: 10, range: auto}
  # With correction: on, calibrate the analyser from its own panel first.
  vna: {start: 10 MHz, stop: 4 GHz, points: $points, power: -12 dBm, if_bandwidth: 1 kHz, correction: on}
  supply: {mode: voltage, compliance: 10 mA}
  pump: {mode: current, compliance: 2.5 V}

steps:
  - prompt: {text: Connect the supply to the probe's resistors., simulate: {leads: on}}
  - set: {supply.output: on}
  - sweep:
      over: supply.voltage
      from: 2 V
      to: 6.5 V
      step: 0.25 V
      settle: 50 ms
      do:
        - measure: {read: [meter.power, supply.current], as: light}
  - set: {supply.voltage: $voltage}
  - port_pairs:
      vna: vna
      ports: 3
      names: [anode, cathode, photodetector]
      do:
        - measure: {read: [vna.s], as: wired_pairs}
  - set: {supply.output: off}
  - prompt: {text: Take the supply's leads off the probe. Leave the fibres as they are., simulate: {leads: off}}
  - set: {pump.output: on}
  - regulate:  # to the light that the supply gave, and so to the same current
      adjust: pump.current
      from: 0 mA
      to: 170 mA  # a little more than the target needs: if the meter sees too little, the pump stops here
      respond_by: 60 mA  # in the dark, it stops here
      reading: meter.power
      through: {curve: light, quantity: supply.voltage}
      target: $voltage
      settle: 50 ms
      as: pump_level
  - port_pairs:
      vna: vna
      ports: 3
      names: [anode, cathode, photodetector]
      do:
        - measure: {read: [vna.s], as: fibre_pairs}

process:
  wired_laser: {op: combine, input: wired_pairs}
  wired_modes: {op: mixed_mode, input: wired_laser, balanced: [[1, 2]]}
  wired: {op: cmrr, input: wired_modes}
  fibre_laser: {op: combine, input: fibre_pairs}
  fibre_modes: {op: mixed_mode, input: fibre_laser, balanced: [[1, 2]]}
  fibre: {op: cmrr, input: fibre_modes}
  both: {op: compare, inputs: [wired, fibre], variables: [cmrr], along: feed}

expect:  # limits that the simulated laser meets: put in your own
  - {dataset: fibre, variable: cmrr, where: {frequency: [100 MHz, 1 GHz]}, min: 30 dB}

name: Bias sweep of an isolated probe, by its light
description: Run with bench-fibre.yaml.

parameters:
  sample: unnamed
  lowest: 2 mA
  highest: 6 mA
  points: 201

setup:
  meter: {wavelength: 850 nm, averages: 10, range: auto}
  # With correction: on, calibrate the analyser from its own panel first.
  vna: {start: 10 MHz, stop: 4 GHz, points: $points, power: -12 dBm, if_bandwidth: 1 kHz, correction: on}
  bias: {mode: current, compliance: 6 V}
  pump: {mode: current, compliance: 2.5 V}

guards:
  - {reading: pump.interlock, below: 1}  # an open interlock ends the run

steps:
  # First on wires, to learn how much light each current gives.
  - prompt: {text: Connect the wired source to the probe's resistors., simulate: {leads: on}}
  - set: {bias.output: on}
  - sweep:
      over: bias.current
      from: 0 mA
      to: 6.5 mA
      step: 0.1 mA
      settle: 20 ms
      do:
        - measure: {read: [meter.power], as: light}
  - set: {bias.output: off}
  # Then on the pump alone, whose current is raised until that light returns.
  - prompt: {text: Take the wired source's leads off the probe. Leave the fibres as they are., simulate: {leads: off}}
  - set: {pump.output: on}
  - port_pairs:
      vna: vna
      ports: 3
      names: [anode, cathode, photodetector]
      do:
        - regulate:
            adjust: pump.current
            from: 0 mA
            to: 200 mA  # about 6.6 mA: if the meter sees too little, only this protects the laser
            respond_by: 60 mA  # in the dark, the pump stops here
            reading: meter.power
            through: {curve: light, quantity: bias.current}
            targets: {from: $lowest, to: $highest, step: 1 mA}
            settle: 50 ms
            as: pump_levels
            do:
              - measure: {read: [vna.s], as: pairs}

process:
  laser: {op: combine, input: pairs}
  modes: {op: mixed_mode, input: laser, balanced: [[1, 2]]}
  rejection: {op: cmrr, input: modes}

expect:  # limits that the simulated laser meets: put in your own
  - {dataset: rejection, variable: cmrr, where: {frequency: [100 MHz, 1 GHz]}, min: 30 dB}

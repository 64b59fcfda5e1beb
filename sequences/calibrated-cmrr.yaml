name: CMRR against bias, from calibration to the laser's pins
description: Run with bench-vcsel-fixtures.yaml.

parameters:
  sample: unnamed
  currents: [2 mA, 4 mA, 6 mA]
  start: 20 MHz
  points: 200
  repeats: 4  # connections of each standard, and sweeps of the laser

setup:
  vna: {start: $start, stop: 4 GHz, points: $points, power: -12 dBm, if_bandwidth: 1 kHz, correction: off}
  bias: {mode: current, compliance: 3 V, output: on}

steps:
  - calibrate:  # put in the coefficients or Touchstone files of your own kit
      vna: vna
      method: tosm
      open: {c0: 50 fF, delay: 29 ps, loss: 2.2 Gohm/s}
      short: {l0: 2 pH, delay: 32 ps, loss: 2.4 Gohm/s}
      thru: {delay: 77 ps, loss: 2.2 Gohm/s}
      connections: $repeats
      as: coax
      store_as: coax
  - port_pairs:
      vna: vna
      ports: 3
      names: [anode, cathode, photodetector]
      do:
        - sweep:
            over: bias.current
            values: $currents
            do:
              - repeat:
                  times: $repeats
                  do:
                    - measure: {read: [vna.s], as: sweeps}

process:
  pairs: {op: average, input: sweeps}
  corrected: {op: correct, input: pairs, calibration: coax}
  mounted: {op: combine, input: corrected}
  laser:
    op: deembed
    input: mounted
    fixtures:  # the launches of the simulated bench: put in your own
      - {ports: 1, delay: 120 ps, loss: 0.15 dB, impedance: 48 ohm}
      - {ports: 2, delay: 126 ps, loss: 0.17 dB, impedance: 51 ohm}
      - {ports: 3, delay: 60 ps, loss: 0.1 dB}
  modes: {op: mixed_mode, input: laser, balanced: [[1, 2]]}
  rejection: {op: cmrr, input: modes}

expect:  # limits that the simulated laser meets: put in your own
  - {dataset: rejection, variable: cmrr, where: {frequency: [100 MHz, 1.2 GHz]}, min: 30 dB}

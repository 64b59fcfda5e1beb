name: The voltage probe as a balanced device
description: Run with bench-voltage-probe.yaml.

parameters:
  points: 401
  near_threshold: 0.49 mA  # so low that the analyser's drive can cut the laser off, and compression shows

setup:  # up to 13 dBm: only behind the probe's attenuator, never into a bare laser
  # With correction: on, calibrate the analyser from its own panel first.
  vna: {start: 10 MHz, stop: 7 GHz, points: $points, power: 10 dBm, if_bandwidth: 100 Hz, correction: on}
  bias: {mode: current, compliance: 3 V, current: 4 mA, output: on}

steps:
  - prompt:
      text: Put the fibre into the photodetector for the analyser.
      simulate: {attenuation_of: waves}  # Ssd31 is then -54 dB, as in the thesis
  - port_pairs:
      vna: vna
      ports: 3
      names: [tip +, tip -, photodetector]
      do:
        - measure: {read: [vna.s], as: pairs}
  # Signal and noise. The cables are still on tip - and the photodetector.
  - set: {vna.if_bandwidth: 1 kHz, vna.averages: 10}
  - measure: {read: [vna.s], as: drive_on}
  - set: {vna.output: off}
  - measure: {read: [vna.s], as: drive_off}
  # Linearity, at one frequency.
  - set:
      vna: {start: 100 MHz, stop: 101 MHz, points: 1, if_bandwidth: 10 Hz, output: on}
      bias: {current: $near_threshold}
  - sweep:
      over: vna.power
      from: -11 dBm
      to: 13 dBm
      step: 2 dB
      do:
        - measure: {read: [vna.s], as: driven}

process:
  probe: {op: combine, input: pairs}
  modes: {op: mixed_mode, input: probe, balanced: [[1, 2]]}
  impedance: {op: balanced_impedance, input: modes}
  rejection: {op: cmrr, input: modes}  # by S-parameters, as in the thesis
  band: {op: bandwidth, input: modes, parameter: Ssd31, within: 3 dB, reference: 100 MHz}  # it ends by rising
  rejects_up_to: {op: bandwidth, input: {dataset: rejection, variable: cmrr}, above: 30 dB, reference: 100 MHz}
  noise: {op: snr, input: drive_on, noise: drive_off, parameter: S21}
  compression: {op: linearity, input: driven, parameter: S21}

expect:  # Štimac's figures (PhD thesis, Zagreb 2020), but for the last two: put in your own
  - {dataset: impedance, variable: zd_magnitude, where: {frequency: [10 MHz, 50 MHz]}, min: 2050 ohm, max: 2140 ohm}
  - {dataset: impedance, variable: zc_magnitude, where: {frequency: [10 MHz, 50 MHz]}, min: 515 ohm, max: 535 ohm}
  - {dataset: rejection, variable: differential_gain, where: {frequency: [10 MHz, 1 GHz]}, min: -55 dB, max: -53 dB}
  - {dataset: band, variable: bandwidth, min: 3.3 GHz, max: 3.5 GHz}
  - {dataset: rejects_up_to, variable: bandwidth, min: 4.3 GHz}
  - {dataset: noise, variable: snr, where: {frequency: [10 MHz, 2 GHz]}, min: 46 dB}
  - {dataset: compression, variable: linear_up_to, min: 3 dBm, max: 10 dBm}

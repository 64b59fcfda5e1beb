name: A transistor's gain across its bias
description: Run with bench-transistor.yaml.
parameters:
  pinch_off: -4 V
setup:
  drain: {mode: voltage, compliance: 0.4 A, output: on}
  gate: {mode: voltage, compliance: 1 mA, voltage: $pinch_off, output: on}
  vna: {start: 100 MHz, stop: 8 GHz, points: 101, power: -20 dBm}
steps:
  - sweep:
      over: drain.voltage
      values: [5 V, 10 V, 20 V]
      do:
        - sweep:
            over: gate.voltage
            from: $pinch_off
            to: $(pinch_off + 3 V)
            step: 0.25 V
            until: drain.voltage * drain.current > 3 W
            do:
              - measure: {read: [vna.s, drain.current], as: points}
        - set: {gate.voltage: $pinch_off}
process:
  gain: {op: amplifier, input: points}
  dc: {op: compute, input: points, variables: {dissipation: drain.voltage * drain.current}}

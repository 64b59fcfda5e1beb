# A VCSEL on an analyser that reaches beyond its resonance: port 1 is its anode, 2 its cathode, 3 a photodetector.
# Put in your own addresses, and the limits of your own device.
instruments:
  vna:
    driver: rs-znb
    address: GPIB0::20::INSTR
    limits:
      power: [-40 dBm, -7 dBm]
  bias:
    driver: keithley-2400
    address: GPIB0::24::INSTR
    limits:
      current: [0 mA, 7 mA]
      compliance: [0 V, 3 V]
    ramp:
      current: 5 mA/s

simulation:  # used only with --sim
  scene: vcsel
  models: {vna: ZNB26-2Port}
  seed: 7
  noise: on

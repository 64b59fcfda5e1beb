# A VCSEL between ports 1 (anode) and 2 (cathode), and a photodetector on port 3.
# Put in your own addresses, and the limits of your own device.
instruments:
  vna:
    driver: rs-zvb
    address: GPIB0::20::INSTR
    limits:
      power: [-40 dBm, -7 dBm]  # RF adds to the bias: -7 dBm is about 1.6 mA peak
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
  seed: 7
  noise: on

# Test boards for two-terminal parts, with a line from each connector to the part, and bias through the analyser's tees.
# Put in your own addresses, and the limits of your own device.
instruments:
  vna:
    driver: rs-zvb
    address: GPIB0::20::INSTR
    limits:
      power: [-40 dBm, 0 dBm]
  bias:
    driver: keithley-2400
    address: GPIB0::24::INSTR
    limits:
      voltage: [0 V, 20 V]  # check what the analyser's tees can stand
      compliance: [0 mA, 2 mA]
    ramp:
      voltage: 20 V/s

simulation:  # used only with --sim
  scene: component
  seed: 7
  noise: on
  fixtures:
    1: {delay: 250 ps, loss: 0.15 dB}
    2: {delay: 250 ps, loss: 0.15 dB}

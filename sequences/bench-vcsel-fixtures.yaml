# The bench of bench-vcsel.yaml, with a launch between each cable and the device.
# Put in your own addresses, and the limits of your own device.
instruments:
  vna:
    driver: rs-zvb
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
  seed: 7
  noise: on
  fixtures:
    1: {delay: 120 ps, loss: 0.15 dB, impedance: 48 ohm}
    2: {delay: 126 ps, loss: 0.17 dB, impedance: 51 ohm}
    3: {delay: 60 ps, loss: 0.1 dB}

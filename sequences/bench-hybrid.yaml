# A 180° hybrid: port 1 is its input, and 2 and 3 are its outputs.
# Put in your own addresses, and the limits of your own device.
instruments:
  vna:
    driver: rs-zvb
    address: GPIB0::20::INSTR
    limits:
      power: [-40 dBm, 0 dBm]

simulation:  # used only with --sim
  scene: hybrid
  seed: 7
  noise: on

# A 180° hybrid: port 1 is its input, and 2 and 3 are its outputs.
instruments:
  vna:
    driver: rs-zvb
    address: GPIB0::20::INSTR
    limits:
      power: [-40 dBm, 0 dBm]

simulation:
  scene: hybrid
  seed: 7
  noise: on

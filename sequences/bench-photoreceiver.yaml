# Electro-optic sampling of a photoreceiver on a wafer, with an analyser for the mismatch correction.
# Put in your own addresses, and the limits of your own device.
instruments:
  vna:
    driver: rs-zva
    address: GPIB0::20::INSTR
    limits:
      power: [-40 dBm, -10 dBm]
  delay:
    driver: newport-esp301
    address: ASRL1::INSTR
    axis: 1
    passes: 4
    zero: 10 mm
    limits:
      position: [0 mm, 200 mm]
  lockin:
    driver: srs-sr830
    address: GPIB0::8::INSTR

simulation:  # used only with --sim
  scene: photoreceiver-wafer
  seed: 7
  noise: on
  models: {vna: ZVA40-2Port}
  line: {permittivity: 5, capacitance: 1.5 pF/cm}

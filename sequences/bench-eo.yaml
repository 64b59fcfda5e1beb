# Electro-optic sampling: a retroreflector on a delay stage, and a lock-in that follows the chopper.
# Put in your own addresses, and the limits of your own device.
instruments:
  delay:
    driver: newport-esp301
    address: ASRL1::INSTR
    axis: 1
    passes: 2  # the light runs along the travel twice
    zero: 25 mm  # where pump and probe arrive together
    limits:
      position: [0 mm, 250 mm]  # with 0 mm inside, a stage that has lost its position is homed
  lockin:
    driver: srs-sr830
    address: GPIB0::8::INSTR

simulation:  # used only with --sim
  scene: photoreceiver
  seed: 7
  noise: on

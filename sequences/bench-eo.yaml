# Electro-optic sampling: a retroreflector on a delay stage, and a lock-in that follows the chopper.
instruments:
  delay:
    driver: newport-esp301
    address: ASRL1::INSTR
    axis: 1
    passes: 2
    zero: 25 mm  # where pump and probe arrive together
    limits:
      position: [0 mm, 250 mm]
  lockin:
    driver: srs-sr830
    address: GPIB0::8::INSTR

simulation:
  scene: photoreceiver
  seed: 7
  noise: on

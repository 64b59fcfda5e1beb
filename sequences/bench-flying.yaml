# As bench-eo.yaml, with a cable from the stage's in-motion output to the lock-in's trigger input.
# Put in your own addresses, and the limits of your own device.
instruments:
  delay:
    driver: newport-esp301
    address: ASRL1::INSTR
    axis: 1
    passes: 2
    zero: 25 mm
    backlash: 10 um
    trigger_bit: 0  # the controller's digital line that the cable comes from
    limits:
      position: [0 mm, 250 mm]
      speed: [0.01 mm/s, 40 mm/s]
  lockin:
    driver: srs-sr830
    address: GPIB0::8::INSTR
    trigger: delay

simulation:  # used only with --sim
  scene: photoreceiver
  seed: 7
  phase: 35 deg
  backlash: 10 um

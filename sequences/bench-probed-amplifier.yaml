# An external electro-optic probe over a line that holds an amplifier, and whose ends are not matched.
# Put in your own addresses, and the limits of your own device.
instruments:
  delay:
    driver: newport-esp301
    address: ASRL1::INSTR
    axis: 1
    passes: 2
    zero: 25 mm
    limits:
      position: [0 mm, 250 mm]
  along:
    driver: newport-esp301
    address: ASRL1::INSTR
    axis: 2
    home: off  # a search for home could drag the tip across the wafer: lift it, and home the stage yourself
    limits:
      position: [0 mm, 20 mm]  # the line; the device is at 10 mm
  synth:
    driver: rs-smb100a
    address: GPIB0::28::INSTR
    limits:
      power: [-40 dBm, 13 dBm]
  lockin:
    driver: srs-sr844
    address: GPIB0::8::INSTR

simulation:  # used only with --sim
  scene: probed-amplifier
  seed: 7
  noise: on
  initial: {along: [2MO, 2OR]}  # that stage has been homed
  crystal: LiTaO3
  height: 10 um  # high enough for the tip's own reflection to stay small beside those of the ends
  ends: [30 ohm, 85 ohm]
  amplitude: 3 V
  width: 3 ps
  tail: 0.1
  tail_decay: 12 ps

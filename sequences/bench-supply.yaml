# The probe of bench-fibre.yaml with two 500 ohm resistors, and a bench supply as its wired source.
# Put in your own addresses, and the limits of your own device.
instruments:
  vna:
    driver: rs-zvb
    address: GPIB0::20::INSTR
    limits:
      power: [-40 dBm, -7 dBm]
  supply:
    driver: keysight-e36312a
    address: USB0::0x2A8D::0x1102::MY00000001::INSTR
    channel: 2
    limits:
      voltage: [0 V, 7 V]  # about 5 mA: this and the resistors are what protects the laser
      compliance: [0 mA, 20 mA]  # only against a short circuit, since a supply cannot hold a few milliamperes
    ramp:
      voltage: 5 V/s
  pump:
    driver: thorlabs-itc4000
    address: USB0::0x1313::0x804A::M00000001::INSTR
    limits:
      current: [0 mA, 300 mA]
      compliance: [0 V, 2.5 V]
    ramp:
      current: 100 mA/s
  meter:
    driver: thorlabs-pm100d
    address: USB0::0x1313::0x8078::P0000001::INSTR

simulation:  # used only with --sim
  scene: power-over-fibre
  left: {pump: [cooler on]}  # as from its front panel; a run warns if it is off
  resistors: 500 ohm
  seed: 7
  noise: on

# The VCSEL of an isolated probe, fed through two 200 ohm resistors by light or by wires.
# A splitter gives its light to the photodetector on port 3 and to the power meter.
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
      compliance: [0 V, 6 V]  # the resistors take 2.8 V at 7 mA
    ramp:
      current: 5 mA/s
  pump:
    driver: thorlabs-itc4000
    address: USB0::0x1313::0x804A::M00000001::INSTR
    limits:
      current: [0 mA, 300 mA]  # the pump's own: it could drive the VCSEL past 7 mA
      compliance: [0 V, 2.5 V]
    ramp:
      current: 100 mA/s
  meter:
    driver: thorlabs-pm100d
    address: USB0::0x1313::0x8078::P0000001::INSTR

simulation:  # used only with --sim
  scene: power-over-fibre
  left: {pump: [cooler on]}  # as from its front panel; a run warns if it is off
  resistors: 200 ohm
  seed: 7
  noise: on

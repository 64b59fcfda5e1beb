# A VCSEL on a source, with its light on a power meter.
# Put in your own addresses, and the limits of your own device.
instruments:
  bias:
    driver: keithley-2400
    address: GPIB0::24::INSTR
    limits:
      current: [0 mA, 7 mA]
      compliance: [0 V, 3 V]
    ramp:
      current: 5 mA/s
  meter:
    driver: thorlabs-pm100d
    address: USB0::0x1313::0x8078::P0000001::INSTR

simulation:  # used only with --sim
  scene: vcsel
  threshold: 0.8 mA
  rollover: 6.5 mA
  seed: 7
  noise: on

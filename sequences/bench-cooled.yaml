# A VCSEL on a cooled mount, with its light on a power meter.
# Put in your own addresses, and the limits of your own device.
instruments:
  tec:
    driver: thorlabs-ted4000
    address: USB0::0x1313::0x8048::M00000001::INSTR
    limits:
      setpoint: [15 °C, 70 °C]  # keep the lower one above the dew point
    leave_on: off  # on keeps it going after the run, with nothing watching it
  bias:
    driver: keithley-2400
    address: GPIB0::24::INSTR
    limits:
      current: [0 mA, 7 mA]
      compliance: [0 V, 3 V]
    ramp:
      current: 5 mA/s
    needs: [tec]
  meter:
    driver: thorlabs-pm100d
    address: USB0::0x1313::0x8078::P0000001::INSTR

simulation:  # used only with --sim
  scene: vcsel
  threshold: 0.8 mA
  seed: 7
  noise: on

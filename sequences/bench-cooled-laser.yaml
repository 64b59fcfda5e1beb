# A VCSEL on a cooled mount, with an analyser and a power meter.
# Put in your own addresses, and the limits of your own device.
instruments:
  vna:
    driver: rs-zvb
    address: GPIB0::20::INSTR
    limits: {power: [-40 dBm, -7 dBm]}
  tec:
    driver: thorlabs-ted4000
    address: USB0::0x1313::0x8048::M00000001::INSTR
    limits: {setpoint: [15 °C, 70 °C]}
  bias:
    driver: keithley-2400
    address: GPIB0::24::INSTR
    limits: {current: [0 mA, 7 mA], compliance: [0 V, 3 V]}
    ramp: {current: 5 mA/s}
    needs: [tec]
  meter:
    driver: thorlabs-pm100d
    address: USB0::0x1313::0x8078::P0000001::INSTR

simulation: {scene: vcsel, seed: 1}

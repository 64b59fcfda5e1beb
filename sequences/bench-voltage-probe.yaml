# An electro-optic voltage probe: tips on ports 1 and 2, its photodetector on port 3.
# For waveforms the generator drives tip 1, beside scope channel 1, and the photodetector goes to channel 2.
# Put in your own addresses, and the limits of your own device.
instruments:
  generator:
    driver: keysight-33622a
    address: GPIB0::10::INSTR
    limits:
      voltage: [-10 V, 10 V]  # the peaks at the tips, whatever the amplitude, offset and load
  scope:
    driver: rs-rto
    address: GPIB0::7::INSTR
  vna:
    driver: rs-zvb
    address: GPIB0::20::INSTR
    limits:
      power: [-40 dBm, 13 dBm]  # only behind the probe's attenuator: far too much for a bare laser
  bias:
    driver: keithley-2400
    address: GPIB0::24::INSTR
    limits:
      current: [0 mA, 6.5 mA]  # 10 V at the tips adds about 0.25 mA
      compliance: [0 V, 3 V]
    ramp:
      current: 5 mA/s

simulation:  # used only with --sim
  scene: voltage-probe
  seed: 7
  noise: on

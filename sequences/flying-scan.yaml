name: Pulse response by a flying scan
description: Finds the pulse, then scans it both ways until the mean is clean. Run with bench-flying.yaml.

parameters:
  bandwidth: 300 GHz  # flying may cost 3 dB here; a lower one flies faster
  snr: 1000  # repeat until the mean has this signal-to-noise ratio, or time is up
  time_limit: 2 min

setup:
  lockin: {reference: external, sensitivity: 10 mV, time_constant: 3 ms, slope: 24 dB/oct}

steps:
  - delay_scan:
      stage: delay
      lockin: lockin
      mode: flying
      bandwidth: $bandwidth
      find_pulse: {from: 0 ps, to: 200 ps, step: 2 ps}
      auto_phase: on
      from: -30 ps  # counted from the pulse
      to: 70 ps
      step: 0.5 ps
      both_directions: on
      target_snr: $snr
      time_limit: $time_limit
      as: scan

process:
  waveform: {op: average, input: scan, over: repeat}
  spectrum: {op: spectrum, input: waveform}

name: Choosing a probe's height, by its signal against its loading
description: Run with bench-probe.yaml.

# One reading at the present height gives the table's relative response a scale. Nothing moves.
# labctl plot last choice shows both against height: take the lowest whose reflection your measurement can bear.
parameters:
  strip: 15 um
  gap: 10 um
  height: 5 um  # where the probe is
  reference: 100 mV
  frequency: 60 GHz  # the highest that you will measure
  heights: [0 um, 0.25 um, 0.5 um, 1 um, 1.5 um, 2 um, 3 um, 4 um, 5 um, 6 um, 7 um, 8 um, 9 um, 10 um]

setup:
  lockin: {reference: external, sensitivity: auto, time_constant: 1 s, slope: 24 dB/oct}

steps:
  - prompt: {text: Put the reference signal of $reference on the line., simulate: {drive: reference}}
  - measure: {read: [lockin.x, lockin.y], as: known}

process:
  # These read the shipped table of a LiTaO3 tip over GaAs. For another probe, add a table from labctl probe-table.
  present: {op: probe_model, strip: $strip, gap: $gap, height: $height, frequency: 0 Hz}
  probe: {op: probe_model, strip: $strip, gap: $gap, heights: $heights, frequency: $frequency, skip_checks: invasive}
  choice:
    op: compute
    inputs: [probe, present, known]
    variables:
      # Volts at the lock-in, for each volt on the line.
      signal: db(sqrt(known.x**2 + known.y**2) / reference * abs(probe.h / present.h))
      reflection: db(probe.s11)  # above -20 dB, the probe counts as invasive

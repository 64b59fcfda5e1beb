"""Operations on sampled waveforms: delay scans, their spectra and their corrections.

`scans.py` and `spectra.py` hold what they share; `spectrum.py` is the shortest.
"""

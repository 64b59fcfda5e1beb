"""The mathematics of sampled waveforms. Time or frequency is the last axis of every array, and it rises."""

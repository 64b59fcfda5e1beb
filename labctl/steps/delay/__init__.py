"""The parts of the `delay_scan` step."""

"""`labctl.open_bench`: a bench as a Python object, for poking, aligning and quick sweeps."""

"""The steps that guide what is connected to a network analyser: `calibrate` and `port_pairs`."""

"""What carries a simulator's messages: a raw socket, VXI-11 or HiSLIP on loopback, or a pseudo-terminal."""

"""Operations that characterise a device: its L-I-V curve, impedance and equivalent circuit."""

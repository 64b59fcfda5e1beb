"""Instrument control and acquisition for RF and electro-optic labs."""

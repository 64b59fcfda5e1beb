"""Runs a plan against instruments and into the store."""

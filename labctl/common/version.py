"""The release number, recorded with every run and dataset."""

VERSION = "0.2.0"

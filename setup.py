"""Lists the packages; pyproject.toml cannot discover those in folders that it maps under `labctl.`."""

from setuptools import find_packages, setup

MAPPED = ("drivers", "db", "sim_instruments", "sequences")

links = [f"labctl.{folder}*" for folder in MAPPED]
packages = find_packages(include=["labctl*"], exclude=links)
for folder in MAPPED:
    packages += [f"labctl.{folder}", *(f"labctl.{folder}.{inner}" for inner in find_packages(folder))]

setup(packages=packages, package_dir={"labctl": "labctl", **{f"labctl.{folder}": folder for folder in MAPPED}})

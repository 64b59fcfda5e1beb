"""Seeded families of measurements in which nothing went wrong, on which no check should speak."""

import re

import numpy as np

from support import operate
from support.clean import calibrations, devices, networks, waveforms  # noqa: F401 - they fill FAMILIES
from support.clean.cases import FAMILIES


def case_of(family, seed):
    return FAMILIES[family].make(np.random.default_rng([seed, *family.encode()]))


def run(case, **more):
    """The result, and the checks that spoke."""
    result, warnings = operate(case.op, case.datasets, **case.options | more)
    return result, {name for warning in warnings for name in re.findall(r"\[skip_checks: (\w+) ", warning)}

"""Calibrations from known standards. scikit-rf solves each frequency alone, so leading axes are laid end to end."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import combinations
from typing import Any

import numpy as np

from labctl.analysis.calibration.phase import Root, continuous_root
from labctl.analysis.calibration.terms import (
    Terms,
    by_port,
    correct_two_port,
    error_boxes,
    reflections,
    transmissions,
    twelve_terms,
    two_port,
    without_switch,
)
from labctl.common.arrays import Array
from labctl.common.lazy import skrf


@contextmanager
def quietly() -> Iterator[None]:
    """Singular points come out as NaN or nonsense, which the checks then name with their band and cause."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


def as_network(s: Array, frequency: Array) -> Any:
    return skrf.Network(frequency=skrf.Frequency.from_f(frequency, unit="Hz"), s=s)


def terms_from(coefficients: dict[str, Array], count: int, directions: Sequence[str]) -> Terms:
    """The first `count` terms, from scikit-rf's names."""
    names = (name.replace("_", " ") for name in Terms._fields[:count])
    return Terms(*(by_port(*(coefficients[way + name] for way in directions)) for name in names))


def separation(reflected: Array) -> Array:
    """The distance between the closest two of the best three standards, which lie along the first axis."""
    triples = combinations(reflected, 3)
    return np.asarray(np.max([np.min([abs(a - b) for a, b in combinations(t, 2)], 0) for t in triples], 0))


def _solve(solver: Any, measured: Sequence[Array], ideal: Sequence[Array], **options: Any) -> Terms:
    standards = np.array(np.broadcast_arrays(*measured, *ideal))
    whole = np.isfinite(standards).all((0, -2, -1))
    ports = standards.shape[-1]
    for group in np.split(reflections(standards), 2):  # one singular point would stop the whole sweep
        whole &= (separation(group[: len(group) - options.get("n_thrus", 0)]) > 1e-12).all(-1)
    terms = np.full((3 if ports == 1 else 5, *whole.shape, ports), np.nan, complex)
    if whole.any():
        with quietly():
            networks = [as_network(s[whole], 1.0 + np.arange(whole.sum())) for s in standards]
            found = solver(networks[: len(measured)], networks[len(measured) :], **options).coefs
        terms[:, whole] = terms_from(found, len(terms), [""] if ports == 1 else ["forward ", "reverse "])[: len(terms)]
    return Terms(*np.where(np.isfinite(terms), terms, np.nan))


def solve_sol(measured: Sequence[Array], ideal: Sequence[Array]) -> Terms:
    """Each port from three or more reflections of shape (..., frequency, port), by least squares."""
    terms = _solve(skrf.calibration.OnePort, *([s[..., None, None] for s in group] for group in (measured, ideal)))
    return Terms(*(term[..., 0] for term in terms[:3]))


def solve_solt(
    measured: Sequence[Array], ideal: Sequence[Array], thru: Array, ideal_thru: Array, isolation: Array
) -> Terms:
    """From reflections of shape (..., frequency, 2) and a known thru; `isolation` is the leakage by driving port."""
    nothing = np.zeros(2)
    terms = _solve(
        skrf.calibration.TwelveTerm,
        [*(two_port(s, nothing) for s in measured), thru - two_port(nothing, isolation)],
        [*(two_port(s, nothing) for s in ideal), ideal_thru],
        n_thrus=1,
    )
    return terms._replace(isolation=isolation + np.zeros(terms.directivity.shape, complex))


def solve_unknown_thru(
    ports: Terms, thru: Array, switch: Array, frequency: Array, delay: float | None
) -> tuple[Terms, Root]:
    """The twelve terms and the thru's S21, from each port's terms and a thru that is reciprocal.

    scikit-rf takes the root at each frequency from an estimate of the thru; continuity needs none.
    """
    unscaled = correct_two_port(without_switch(thru, switch), twelve_terms(error_boxes(ports, np.ones(1))))
    root = continuous_root(transmissions(unscaled).prod(-1), frequency, delay)
    return twelve_terms(error_boxes(ports, unscaled[..., 1, 0] / root.value), switch), root

"""Multiline TRL: scikit-rf's solver after Hatab, Gadringer and Bösch (2022), kept on the right roots."""

from __future__ import annotations

import contextlib
from itertools import combinations
from typing import NamedTuple, Self

import numpy as np

from labctl.analysis.calibration.phase import continuous_root
from labctl.analysis.calibration.solvers import as_network, quietly, terms_from
from labctl.analysis.calibration.terms import (
    by_port,
    correct_reflections,
    correct_two_port,
    error_boxes,
    reflections,
    transmissions,
    twelve_terms,
)
from labctl.analysis.networks import cascade, inverse, matrix, product, renormalize, s_to_t
from labctl.common.arrays import Array
from labctl.common.lazy import skrf
from labctl.common.units import SPEED_OF_LIGHT

LEAST_MARGIN = float(np.sin(np.radians(18)))  # just outside the usual design rule of 20° to 160°


class Kit(NamedTuple):
    """Measured standards, free of switch terms."""

    frequency: Array
    lengths: Array
    """Rising: the first line is the thru."""
    lines: Array
    """(..., line, frequency, 2, 2)"""
    reflect: Array
    """(..., frequency, port)"""

    def margin(self) -> Array:
        """|sinh(γΔl)| of the best pair of lines, the sine of their phase difference when they have no loss.

        It comes from the eigenvalues of one line seen through another, so it needs no calibration.
        """
        pairs = np.array([product(a, inverse(b)) for a, b in combinations(s_to_t(self.lines), 2)])
        determinant = reflections(pairs).prod(-1) - transmissions(pairs).prod(-1)
        return np.asarray(np.sqrt(np.abs(reflections(pairs).sum(-1) ** 2 / (4 * determinant) - 1)).max(0))

    def corrected(self, boxes: Array) -> Self:
        terms = twelve_terms(boxes)
        return self._replace(
            lines=correct_two_port(self.lines, terms), reflect=correct_reflections(self.reflect, terms)
        )


class Solution(NamedTuple):
    boxes: Array
    gamma: Array
    reflect_doubtful: bool = False


def permittivity_of(gamma: Array, frequency: Array) -> Array:
    return np.asarray(-((gamma * SPEED_OF_LIGHT / (2 * np.pi * frequency)) ** 2))


def solve_lines(kit: Kit, permittivity: float, reflect: float, offset: float) -> Solution:
    """From estimates of the permittivity and of the reflect, which lies `offset` beyond the reference plane.

    Leading axes are Monte Carlo draws: their mean is solved in full, and each as a small step from it.
    """
    centre = kit._replace(
        lines=kit.lines.reshape(-1, *kit.lines.shape[-4:]).mean(0),
        reflect=kit.reflect.reshape(-1, *kit.reflect.shape[-2:]).mean(0),
    )
    margin = np.where(np.isfinite(centre.reflect).all(-1), centre.margin(), np.nan)
    boxes, gamma = _solve_by_stretches(centre, margin, permittivity)

    # The solver trusts the estimate at every frequency, and so changes sign where a rough offset is 90° out.
    seen = centre.corrected(boxes).reflect[:, 0] / (reflect * np.exp(-2 * gamma * offset))
    root = continuous_root(seen**2, kit.frequency, 0.0, good=margin >= min(LEAST_MARGIN, np.nanmax([*margin, 0]) / 2))
    sign, one = np.sign((root.value / seen).real), np.ones(1)
    boxes = cascade(boxes, matrix([[0, by_port(sign, one)], [by_port(one, sign), 0]]))
    if kit.lines.ndim > 4 or kit.reflect.ndim > 2:
        boxes, gamma = _first_order(kit.corrected(boxes), centre.corrected(boxes), boxes, gamma)
    return Solution(boxes, gamma, root.doubtful)


def _solve_by_stretches(kit: Kit, margin: Array, permittivity: complex) -> tuple[Array, Array]:
    """The solver carries γ from point to point and loses it where lines are 180° apart, so it starts again there."""
    boxes, gamma = np.full((margin.size, 2, 2, 2), np.nan, complex), np.full(margin.size, np.nan, complex)
    solvable = np.flatnonzero((margin > 1e-6) & (kit.frequency > 0))
    good = margin >= LEAST_MARGIN
    for at in np.split(solvable, np.flatnonzero(np.diff(good[solvable])) + 1) if solvable.size else ():
        frequency = kit.frequency[at]
        with quietly(), contextlib.suppress(np.linalg.LinAlgError):
            solver = skrf.calibration.TUGMultilineTRL(
                line_meas=[as_network(line[at], frequency) for line in kit.lines],
                line_lengths=kit.lengths,
                er_est=permittivity,
                reflect_meas=[as_network(kit.reflect[at, :, None] * np.eye(2), frequency)],
                reflect_est=[1],
            )
            boxes[at] = error_boxes(terms_from(solver.coefs, 3, ["forward ", "reverse "]), solver.coefs["k"])
            gamma[at] = solver.gamma
            if good[at[0]] and np.isfinite(solver.er_eff[-1]):
                permittivity = solver.er_eff[-1]
    return boxes, gamma


def _first_order(drawn: Kit, centre: Kit, boxes: Array, gamma: Array) -> tuple[Array, Array]:
    """Small residual boxes that explain how the corrected standards of each draw differ from those of the centre."""
    change, lengths = drawn.lines - centre.lines, centre.lengths
    z = np.exp(-gamma * lengths[:, None])

    # A line reflects directivity + z² × the other port's match; like the solver, weigh each line by 1/z.
    basis = by_port(1 / z, z).swapaxes(0, 1)
    adjoint = basis.conj().swapaxes(-1, -2)
    fitted = inverse(adjoint @ basis) @ adjoint @ (reflections(change) / z[..., None]).swapaxes(-3, -2)
    directivity, match = fitted[..., 0, :], fitted[..., 1, ::-1]

    tracking = transmissions(change) / z[..., None]
    spread = lengths - lengths.mean()
    gamma_change = -(tracking.mean(-1) * spread[:, None]).sum(-2) / (spread**2).sum()
    forward, reverse = np.moveaxis(tracking[..., 0, :, :], -1, 0) + gamma_change * lengths[0]

    # The reflect is the same at both ports, which shares out the tracking between them.
    seen = (drawn.reflect - centre.reflect - directivity) / centre.reflect - centre.reflect * match
    share = (seen[..., 0] - seen[..., 1]) / 2
    inward = by_port(1 + (forward - reverse) / 2 + share, np.ones(1))
    round_trip = 1 + (forward + reverse)[..., None] / 2 + by_port(share, -share)
    return cascade(boxes, matrix([[directivity, round_trip / inward], [inward, match]])), gamma + gamma_change


def renormalized(boxes: Array, impedance: Array, z0: float) -> Array:
    """The boxes with their device side referred to `z0` instead of the line's complex impedance."""
    return renormalize(boxes, by_port(np.full(1, z0), impedance)[..., None, :], z0)

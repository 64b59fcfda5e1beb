"""Fits of V(z) = Vi·exp(-γz) + Vr·exp(γz). Sites are the last axis, and a site that reads NaN is left out."""

from typing import NamedTuple

import numpy as np

from labctl.analysis.networks import inverse
from labctl.common.arrays import Array


class Waves(NamedTuple):
    incident: Array
    reflected: Array
    residual: Array
    """The rms misfit over the rms voltage."""
    condition: Array
    """By how much the fit can amplify an error in the readings."""


def _basis(z: Array, voltage: Array, gamma: Array) -> Array:
    return np.asarray(np.exp(gamma[..., None, None] * np.stack([-z, z], axis=-1)) * np.isfinite(voltage)[..., None])


def _solve(columns: Array, voltage: Array) -> tuple[Array, Array]:
    """The least-squares weights of the columns, and what they leave."""
    known, adjoint = np.nan_to_num(voltage)[..., None], columns.conj().swapaxes(-1, -2)
    weights = inverse(adjoint @ columns) @ (adjoint @ known)
    return weights[..., 0], (known - columns @ weights)[..., 0]


def _with_slope(z: Array, basis: Array, weights: Array) -> Array:
    """Add the column for a change of γ."""
    slope = z * (basis[..., 1] * weights[..., 1:] - basis[..., 0] * weights[..., :1])
    return np.concatenate([basis, slope[..., None]], axis=-1)


def fit(z: Array, voltage: Array, gamma: Array, *, gamma_was_fitted: bool) -> Waves:
    """The two waves at z = 0."""
    basis = _basis(z, voltage, gamma)
    weights, left = _solve(basis, voltage)
    columns = _with_slope(z - z.mean(), basis, weights) if gamma_was_fitted else basis
    singular = np.linalg.svd(np.nan_to_num(columns / np.linalg.norm(columns, axis=-2, keepdims=True)), compute_uv=False)
    residual = np.linalg.norm(left, axis=-1) / np.linalg.norm(np.nan_to_num(voltage), axis=-1)
    return Waves(weights[..., 0], weights[..., 1], residual, singular[..., 0] / singular[..., -1])


def find_gamma(z: Array, voltage: Array, lowest: Array, highest: Array) -> Array:
    """The best γ: a search over phase constants between two bounds, then Gauss-Newton steps."""
    length = np.ptp(z)
    z = (z - z.mean()) / length
    lowest, highest = (np.broadcast_to(bound * length, voltage.shape[:-1]) for bound in (lowest, highest))
    count = 8 + int(2 * np.nanmax(highest - lowest))
    trials = 1j * (lowest + np.multiply.outer((np.arange(count) + 0.5) / count, highest - lowest))

    def misfit(gamma: Array) -> Array:
        left = _solve(_basis(z, voltage, gamma), voltage)[1]
        return np.asarray(np.nan_to_num(np.linalg.norm(left, axis=-1), nan=np.inf))

    best = np.argmin([misfit(trial) for trial in trials], axis=0)
    gamma = np.take_along_axis(trials, best[None], axis=0)[0]
    for _ in range(20):
        basis = _basis(z, voltage, gamma)
        change = np.nan_to_num(_solve(_with_slope(z, basis, _solve(basis, voltage)[0]), voltage)[0][..., 2])
        gamma = gamma + change / np.maximum(1, 2 * np.abs(change))
        if np.abs(change).max() < 1e-9:
            break
    return np.asarray(np.where(gamma.imag < 0, -gamma, gamma) / length)

"""Network algebra on stacks of matrices, shape (..., out, in). A matrix that is singular or holds NaN gives NaN.

Waves are the pseudo-waves of Marks and Williams, "A general waveguide circuit theory" (1992). A reference impedance
may be complex and broadcasts against (..., port), so one for each frequency has the shape (frequency, 1).
"""

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from labctl.common.arrays import Array

_SMALL = 3  # up to this size, arithmetic on whole stacks beats a LAPACK call for each matrix
_PIECE = 4096


def matrix(rows: list[list[Any]]) -> Array:
    """A stack of matrices from a table of stacks of elements. Each element stays contiguous, which is quickest."""
    elements = np.array(np.broadcast_arrays(*(element for row in rows for element in row)))
    return np.moveaxis(elements.reshape(len(rows), len(rows[0]), *elements.shape[1:]), (0, 1), (-2, -1))


def pieces(shape: Sequence[int]) -> Iterator[tuple[int | slice, ...]]:
    """Indices that cut a stack into parts which stay in the processor's cache, where arithmetic is twice as quick."""
    axis = next(axis for axis in range(len(shape)) if math.prod(shape[axis + 1 :]) <= _PIECE)
    step = _PIECE // max(1, math.prod(shape[axis + 1 :]))
    for outer in np.ndindex(*shape[:axis]):
        yield from ((*outer, slice(first, first + step)) for first in range(0, shape[axis], step))


def diagonal(values: Array) -> Array:
    """Diagonal matrices from values of shape (..., port)."""
    return np.asarray(values[..., None] * np.eye(values.shape[-1]))


def block(m: Array, rows: Sequence[int], columns: Sequence[int]) -> Array:
    return matrix([[m[..., row, column] for column in columns] for row in rows])


def product(a: Array, b: Array) -> Array:
    if max(*a.shape[-2:], b.shape[-1]) > _SMALL:
        return np.asarray(a @ b)
    rows, inner, columns = range(a.shape[-2]), range(a.shape[-1]), range(b.shape[-1])
    return matrix([[reduce(np.add, (a[..., i, k] * b[..., k, j] for k in inner)) for j in columns] for i in rows])


@np.errstate(all="ignore")
def inverse(m: Array) -> Array:
    size = m.shape[-1]
    if size > _SMALL:
        try:
            return np.linalg.inv(m)
        except np.linalg.LinAlgError:
            bad = ~(np.abs(np.linalg.det(m)) > 0)[..., None, None]
            return np.where(bad, np.nan, np.linalg.inv(np.where(bad, np.eye(size), m)))
    if size == 1:
        adjugate: list[list[Any]] = [[1.0]]
    elif size == 2:
        adjugate = [[m[..., 1, 1], -m[..., 0, 1]], [-m[..., 1, 0], m[..., 0, 0]]]
    else:
        others = ((1, 2), (2, 0), (0, 1))
        adjugate = [[m[..., a, c] * m[..., b, d] - m[..., a, d] * m[..., b, c] for a, b in others] for c, d in others]
    determinant = reduce(np.add, (m[..., 0, k] * adjugate[k][0] for k in range(size)))
    return np.asarray(matrix(adjugate) * np.where(determinant == 0, np.nan, 1 / determinant)[..., None, None])


def _per_port(z0: ArrayLike, like: Array) -> Array:
    return np.asarray(np.asarray(z0) * np.ones(like.shape[-1]))


def wave_scale(z0: Array) -> Array:
    """Volts times this are the sum of the two waves."""
    return np.asarray(np.sqrt(z0.real) / np.abs(z0))


def _rescale(m: Array, scale: Array) -> Array:
    return np.asarray(m * (scale[..., :, None] / scale[..., None, :]))


def _cayley(m: Array) -> Array:
    """(I - M)(I + M)^-1, which is its own inverse."""
    identity = np.eye(m.shape[-1])
    return np.asarray(2 * inverse(identity + m) - identity)


def s_to_z(s: Array, z0: ArrayLike = 50.0) -> Array:
    z0 = _per_port(z0, s)
    return np.asarray(_rescale(_cayley(-s), 1 / wave_scale(z0)) * z0[..., None, :])


def s_to_y(s: Array, z0: ArrayLike = 50.0) -> Array:
    z0 = _per_port(z0, s)
    return np.asarray(_rescale(_cayley(s), 1 / wave_scale(z0)) / z0[..., :, None])


def _elements(m: Array) -> tuple[Array, Array, Array, Array]:
    return m[..., 0, 0], m[..., 0, 1], m[..., 1, 0], m[..., 1, 1]


@np.errstate(all="ignore")
def s_to_t(s: Array) -> Array:
    """The cascading matrix of a two-port: (b1, a1) = T (a2, b2)."""
    s11, s12, s21, s22 = _elements(s)
    return matrix([[s12 - s11 * s22 / s21, s11 / s21], [-s22 / s21, 1 / s21]])


@np.errstate(all="ignore")
def t_to_s(t: Array) -> Array:
    t11, t12, t21, t22 = _elements(t)
    return matrix([[t12 / t22, t11 - t12 * t21 / t22], [1 / t22, -t21 / t22]])


@np.errstate(all="ignore")
def cascade(first: Array, *others: Array) -> Array:
    """Two-ports in a row, port 2 of each on port 1 of the next. Holds for blocks that transmit nothing."""
    for other in others:
        (a11, a12, a21, a22), (b11, b12, b21, b22) = _elements(first), _elements(other)
        loop = 1 / (1 - a22 * b11)
        first = matrix(
            [[a11 + a12 * b11 * a21 * loop, a12 * b12 * loop], [b21 * a21 * loop, b22 + b21 * a22 * b12 * loop]]
        )
    return first


def renormalize(s: Array, old: ArrayLike, new: ArrayLike) -> Array:
    """The same network, referred to other impedances. Holds for networks with no Z or Y matrix, such as a thru."""
    old, new = _per_port(old, s), _per_port(new, s)
    reflection = (new - old) / (new + old)
    moved = product(s - diagonal(reflection), inverse(np.eye(s.shape[-1]) - reflection[..., None] * s))
    return _rescale(moved, wave_scale(new) / wave_scale(old) * (old + new) / old)

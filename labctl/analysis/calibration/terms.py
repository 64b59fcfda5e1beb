"""Error models of an analyser.

After Marks, "Formulations of the basic vector network analyzer error model including switch-terms" (1997).
Every method ends in the same twelve terms. Error *boxes* are two-ports of shape (..., frequency, port, 2, 2), each
with its port 1 at the analyser; *switch* terms have the shape (..., frequency, driving port).
"""

from typing import NamedTuple, Self

import numpy as np

from labctl.analysis.networks import matrix, pieces
from labctl.common.arrays import Array


class Terms(NamedTuple):
    """Each of shape (..., frequency, driving port). A one-port calibration has the first three alone."""

    directivity: Array
    source_match: Array
    reflection_tracking: Array
    load_match: Array = np.zeros(0)
    transmission_tracking: Array = np.zeros(0)
    isolation: Array = np.zeros(0)

    def ports(self, indices: list[int]) -> Self:
        return type(self)(*(term[..., indices] if term.size else term for term in self))


def by_port(*values: Array) -> Array:
    return np.stack(np.broadcast_arrays(*values), axis=-1)


def reflections(s: Array) -> Array:
    return np.diagonal(s, axis1=-2, axis2=-1)


def transmissions(s: Array) -> Array:
    """S21 and S12, by driving port."""
    return reflections(s[..., ::-1, :])


def two_port(reflected: Array, transmitted: Array) -> Array:
    """The inverse of `reflections` and `transmissions`."""
    return matrix([[reflected[..., 0], transmitted[..., 1]], [transmitted[..., 0], reflected[..., 1]]])


def flipped_pair(forward: Array, flipped: Array) -> Array:
    """A raw two-port from S11 and S21 of a device, and of the same device turned round."""
    return matrix([[forward[..., 0, 0], flipped[..., 1, 0]], [forward[..., 1, 0], flipped[..., 0, 0]]])


def correct_reflections(raw: Array, terms: Terms) -> Array:
    """One-ports, of shape (..., frequency, port)."""
    seen = raw - terms.directivity
    return np.asarray(seen / (terms.reflection_tracking + terms.source_match * seen))


def correct_two_port(raw: Array, terms: Terms) -> Array:
    """S = B A^-1, from the waves that leave (B) and enter (A) the device as each port drives."""
    inverted = terms._replace(
        reflection_tracking=1 / terms.reflection_tracking, transmission_tracking=1 / terms.transmission_tracking
    )
    given = np.broadcast_arrays(
        *(raw[..., out, into] for out in (0, 1) for into in (0, 1)),
        *(np.ascontiguousarray(term[..., port]) for term in inverted for port in (0, 1)),
    )
    shape = given[0].shape
    s = np.empty((2, 2, *shape), complex)
    for piece in pieces(shape):
        m11, m12, m21, m22, ed1, ed2, es1, es2, per_er1, per_er2, el1, el2, per_et1, per_et2, ex1, ex2 = (
            array[piece] for array in given
        )
        b11, b22, b21, b12 = (m11 - ed1) * per_er1, (m22 - ed2) * per_er2, (m21 - ex1) * per_et1, (m12 - ex2) * per_et2
        a11, a22, a21, a12 = 1 + es1 * b11, 1 + es2 * b22, el1 * b21, el2 * b12
        scale = 1 / (a11 * a22 - a12 * a21)
        for row, (left, right) in enumerate(((b11, b12), (b21, b22))):
            np.multiply(left * a22 - right * a21, scale, out=s[row, 0, *piece])
            np.multiply(right * a11 - left * a12, scale, out=s[row, 1, *piece])
    return np.moveaxis(s, (0, 1), (-2, -1))


def without_switch(raw: Array, switch: Array) -> Array:
    """What an analyser whose idle port is matched would have measured."""
    reflected, transmitted = reflections(raw), transmissions(raw)
    both_ways = transmitted.prod(-1, keepdims=True)
    scale = 1 / (1 - both_ways * switch.prod(-1, keepdims=True))
    return two_port((reflected - both_ways * switch) * scale, transmitted * (1 - reflected[..., ::-1] * switch) * scale)


def error_boxes(terms: Terms, k: Array) -> Array:
    """From the one-port terms of both ports and k, the ratio of their transmissions towards the device."""
    inward = by_port(k, np.ones(1))
    return matrix([[terms.directivity, terms.reflection_tracking / inward], [inward, terms.source_match]])


def twelve_terms(boxes: Array, switch: Array | float = 0.0) -> Terms:
    far = boxes[..., ::-1, :, :]
    outward = far[..., 0, 1] / (1 - far[..., 0, 0] * switch)
    return Terms(
        directivity=boxes[..., 0, 0],
        source_match=boxes[..., 1, 1],
        reflection_tracking=boxes[..., 0, 1] * boxes[..., 1, 0],
        load_match=far[..., 1, 1] + far[..., 1, 0] * switch * outward,
        transmission_tracking=boxes[..., 1, 0] * outward,
        isolation=np.zeros(outward.shape, complex),
    )


def closure(terms: Terms) -> Array:
    """1 when the twelve terms belong to two error boxes and a switch, which leaves one of them redundant."""
    mismatch = terms.load_match[..., ::-1] - terms.source_match
    expected = terms.reflection_tracking + terms.directivity * mismatch
    return np.asarray(terms.transmission_tracking.prod(-1) / expected.prod(-1))


def between_tiers(first: Terms, second: Terms) -> Terms:
    """The one-port terms of what lies between the reference planes of two calibrations of one port."""
    loop = first.reflection_tracking + first.source_match * (second.directivity - first.directivity)
    return Terms(
        directivity=correct_reflections(second.directivity, first),
        source_match=second.source_match - second.reflection_tracking * first.source_match / loop,
        reflection_tracking=first.reflection_tracking * second.reflection_tracking / loop**2,
    )

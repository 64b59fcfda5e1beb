"""An N-port from two-port measurements with its idle ports terminated.

Each pair is referred to its terminations, R = S (I - ΓS)^-1, which makes it a block of the N-port's own R. After
Tippet and Speciale (1982), in a form that holds for opens and shorts. Ports count from zero, and `measured` has one
stack of shape (..., frequency, 2, 2) for each pair.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from labctl.analysis.networks import inverse, matrix, product
from labctl.common.arrays import Array

Pairs = Sequence[tuple[int, int]]

UNDETERMINED = 1e4
"""A termination whose error is this many times that of a measurement is not known at all."""
_BY_CHANCE = 4.0  # noise correlates with its neighbours by 1/√points; by this many times that, once in ten million
_SMOOTH = 0.8  # the correlation that is asked of a sweep too short for that
_STANDS_OUT = 25.0  # in power over the best comparison: five times its rms is not the same noise
_AS_GOOD = 2.0  # leaving out a suspect leaves no more than this many times what the best choice leaves,
_NEGLIGIBLE = 0.01  # or this share of the disagreement,
_EXPLAINS = 3.0  # and shrinks it by at least this factor


@np.errstate(all="ignore")
def _refer_pair(s: Array, first: Array, second: Array) -> list[Array]:
    """R11, R12, R21 and R22."""
    s11, s12, s21, s22 = (s[..., row, column] for row, column in np.ndindex(2, 2))
    determinant = s11 * s22 - s12 * s21
    r11 = s11 - second * determinant
    scale = 1 / (1 - first * r11 - second * s22)
    return [r11 * scale, s12 * scale, s21 * scale, (s22 - first * determinant) * scale]


@np.errstate(all="ignore")
def assemble(measured: Sequence[Array], pairs: Pairs, loads: Array) -> tuple[Array, Array]:
    """The N-port, given the reflections of its terminations, shape (..., frequency, N). Repeats are averaged.

    Also how far a wave builds up between the device and its terminations: errors grow as the square of that.
    """
    matched, ports = not loads.any(), range(loads.shape[-1])
    seen = defaultdict(list)
    for s, (a, b) in zip(measured, pairs, strict=True):
        plain = [s[..., row, column] for row, column in np.ndindex(2, 2)]
        referred = plain if matched else _refer_pair(s, loads[..., a], loads[..., b])
        for place, value in zip(((a, a), (a, b), (b, a), (b, b)), referred, strict=True):
            seen[place].append(value)
    r = matrix([[_mean(seen[row, column]) for column in ports] for row in ports])
    if matched:
        return r, np.zeros(r.shape[:-2])
    loop = matrix([[loads[..., row] * r[..., row, column] + (row == column) for column in ports] for row in ports])
    return product(r, inverse(loop)), np.max([np.abs(loop[..., port, port]) for port in ports], 0)


def _mean(values: list[Array]) -> Array:
    return values[0] if len(values) == 1 else sum(values[1:], values[0]) * (1 / len(values))


class _Sighting(NamedTuple):
    """One end of a measured pair."""

    number: int
    port: int
    far_port: int
    near: Array
    far: Array
    there: Array
    back: Array

    def closed_by(self, load: Array) -> Array:
        """The reflection at this end once the far one is terminated too."""
        return np.asarray(self.near + self.there * self.back * load / (1 - self.far * load))


def _sightings(measured: Sequence[Array], pairs: Pairs) -> list[_Sighting]:
    return [
        _Sighting(number, pair[a], pair[b], s[..., a, a], s[..., b, b], s[..., b, a], s[..., a, b])
        for number, (s, pair) in enumerate(zip(measured, pairs, strict=True))
        for a, b in ((0, 1), (1, 0))
    ]


class Comparison(NamedTuple):
    """Two measurements of the reflection at one port, all others terminated."""

    port: int
    numbers: tuple[int, int]
    difference: Array


@np.errstate(all="ignore")
def compare_reflections(measured: Sequence[Array], pairs: Pairs, loads: Array) -> list[Comparison]:
    matched = not loads.any()
    seen = [
        (end, end.near if matched else end.closed_by(loads[..., end.far_port])) for end in _sightings(measured, pairs)
    ]
    return [
        Comparison(a.port, (a.number, b.number), first - second)
        for (a, first), (b, second) in combinations(seen, 2)
        if a.port == b.port
    ]


def disagreements(comparisons: Sequence[Comparison]) -> Array:
    """The rms difference of each comparison in its worst sweep, or zero where it is only noise.

    Noise changes from one frequency to the next, and is about as large in every comparison. A bad connection is not.
    """
    power, coherent = [], []
    for difference in (np.nan_to_num(each.difference) for each in comparisons):
        power.append(np.vecdot(difference, difference).real)
        coherent.append(np.abs(np.vecdot(difference[..., 1:], difference[..., :-1])))
    points, energy = comparisons[0].difference.shape[-1], np.array(power)
    smooth = np.array(coherent) >= min(_BY_CHANCE / np.sqrt(points), _SMOOTH * (points - 1) / points) * energy
    real = smooth | (energy > _STANDS_OUT * np.fmin.reduce(energy, 0))
    return np.asarray(np.sqrt(np.where(real, energy, 0) / points).reshape(len(comparisons), -1).max(1))


def suspects(comparisons: Sequence[Comparison], sizes: Array) -> list[int]:
    """The measurements that could each explain all the disagreement: none if no single one can."""
    numbers = sorted({number for comparison in comparisons for number in comparison.numbers})
    left = np.array([sizes[[n not in c.numbers for c in comparisons]].max(initial=0) for n in numbers])
    enough = min(_AS_GOOD * left.min() + _NEGLIGIBLE * sizes.max(), sizes.max() / _EXPLAINS)
    return [number for number, rest in zip(numbers, left, strict=True) if rest <= enough]


@np.errstate(all="ignore")
def solve_terminations(
    measured: Sequence[Array], pairs: Pairs, loads: Mapping[int, Array], reflections: Mapping[int, Array]
) -> tuple[Array, Array]:
    """All terminations, and how much each magnifies the errors of measurement; both of shape (..., frequency, N).

    Given are some terminations, or reflections measured with all other ports terminated, or from four ports up nothing.
    """
    ends = _sightings(measured, pairs)
    if loads or reflections:
        return _follow_chains(ends, {port: (load, 0) for port, load in loads.items()}, reflections)
    tries = np.array([_follow_chains(ends, start, {}) for start in _closed_loops(ends)])
    misfits = np.array(
        [sum(np.abs(each.difference) ** 2 for each in compare_reflections(measured, pairs, one[0])) for one in tries]
    )
    # Of each two roots the one that fits, and of those the best conditioned.
    roots = np.where((misfits[::2] <= misfits[1::2])[:, None, ..., None], tries[::2], tries[1::2])
    best = roots[:, 1].real.sum(-1).argmin(0)
    found, magnification = np.take_along_axis(roots, best[None, None, ..., None], 0)[0]
    return found, magnification.real


def _closed_loops(ends: list[_Sighting]) -> Iterator[dict[int, tuple[Array, Array]]]:
    """Candidates for one termination, with their errors.

    Two ports that both see two terminations tie those together twice, by bilinear maps: a quadratic.
    """
    count = max(end.port for end in ends) + 1
    views = {(end.port, end.far_port): end for end in ends}
    for port in range(count):
        other, first, second = ((port + step) % count for step in (1, 2, 3))
        loop = [views[second, port], views[second, other], views[first, other], views[first, port]]
        maps = [matrix([[e.there * e.back - e.near * e.far, e.near], [-e.far, 1]]) for e in loop]
        around = product(product(inverse(maps[0]), maps[1]), product(inverse(maps[2]), maps[3]))
        (a, b), (c, d) = np.moveaxis(around, (-2, -1), (0, 1))
        coupling = [np.abs(end.there * end.back) for end in loop]
        for sign in (1, -1):
            load = 2 * b / (d - a + sign * np.sqrt((d - a) ** 2 + 4 * b * c))
            slope = (a * d - b * c) / (c * load + d) ** 2
            error = np.hypot(1, coupling[1] / coupling[2]) / coupling[0] / np.abs(1 - slope)
            solved = error < UNDETERMINED
            yield {port: (np.where(solved, load, 0), np.where(solved, error, UNDETERMINED))}


def _follow_chains(
    ends: list[_Sighting], loads: Mapping[int, tuple[Array, Array | float]], reflections: Mapping[int, Array]
) -> tuple[Array, Array]:
    """A pair ties the reflection at one end to the termination of the other, so that either gives the next.

    Each unknown takes the chain that magnifies errors least. One that no chain reaches is taken as matched.
    """
    count, shape = max(end.port for end in ends) + 1, ends[0].near.shape
    load, reflection = np.zeros((2, count, *shape), dtype=complex)
    load_error, reflection_error = np.full((2, count, *shape), UNDETERMINED)
    for port, given in loads.items():
        load[port], load_error[port] = given
    for port, value in reflections.items():
        reflection[port], reflection_error[port] = value, 1

    def offer(values: Array, errors: Array, value: Array, error: Array) -> None:
        better = error < errors
        values[better], errors[better] = value[better], error[better]

    for end in ends * count:
        near, far, both_ways = end.port, end.far_port, end.there * end.back
        slope = np.abs(both_ways / (1 - end.far * load[far]) ** 2)
        offer(reflection[near], reflection_error[near], end.closed_by(load[far]), np.hypot(1, slope * load_error[far]))
        excess = reflection[near] - end.near
        value = excess / (both_ways + end.far * excess)
        # The slope is taken at a passive load at worst, lest a wild value vouch for itself.
        slope = np.abs(both_ways) / np.clip(np.abs(1 - end.far * value), 1 - np.abs(end.far), None) ** 2
        offer(load[far], load_error[far], value, np.hypot(1, reflection_error[near]) / slope)
    return np.moveaxis(load, 0, -1), np.moveaxis(load_error, 0, -1)


def termination_influence(s: Array) -> Array:
    """The largest change in any pair for a unit change in each port's termination, shape (..., N)."""
    paths = np.abs(s) * (1 - np.eye(s.shape[-1]))
    return np.asarray(paths.max(-1) * paths.max(-2))

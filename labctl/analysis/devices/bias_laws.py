"""How a laser's resonance follows its bias: fr = D √(I - Ith), and γ = K fr² + γ0."""

from typing import NamedTuple

import numpy as np

from labctl.common.arrays import Array

FEWEST_BIASES = 2
_LAW_HOLDS_TO = 0.003  # of a value: no point weighs as if the law were more exact than this
_STEPS_TO_OFFSET = 5
_SIGNIFICANT = 3  # standard deviations


class Estimate(NamedTuple):
    value: float = np.nan
    uncertainty: float = np.nan


class _Line(NamedTuple):
    coefficients: Array
    covariance: Array

    def estimate(self, number: int) -> Estimate:
        return Estimate(self.coefficients[number], np.sqrt(self.covariance[number, number]))

    def is_significant(self, number: int) -> bool:
        value, uncertainty = self.estimate(number)
        return bool(abs(value) > _SIGNIFICANT * uncertainty)


def _fit(terms: list[Array], y: Array, covariance: Array) -> _Line:
    """Weighted least squares. The points' errors are correlated, and scatter beyond them widens the result."""
    allowed = np.sqrt(np.diag(covariance) + (_LAW_HOLDS_TO * y) ** 2)
    design = np.transpose(terms) / allowed[:, None]
    sizes = np.linalg.norm(design, axis=0)
    solver = np.linalg.pinv(design / sizes) / sizes[:, None]
    errors, leftover = covariance / np.outer(allowed, allowed), np.eye(y.size) - design @ solver
    residuals = leftover @ (y / allowed)
    excess = max(residuals @ residuals - np.trace(leftover @ errors), 0) / max(y.size - len(terms), 1)
    return _Line(solver @ (y / allowed), solver @ (errors + excess * np.eye(y.size)) @ solver.T)


class Efficiency(NamedTuple):
    d: Estimate = Estimate()
    threshold: Estimate = Estimate()


@np.errstate(all="ignore")
def modulation_efficiency(current: Array, resonance: Array, relative: Array) -> Efficiency:
    """From the line of fr² against current, at threshold. If heat bends it, from the fewest currents that show so.

    `relative` is the covariance of ln fr.
    """
    squares = resonance**2
    covariance = 4 * relative * np.outer(squares, squares)
    ends = np.unique(current)
    if ends.size < FEWEST_BIASES:
        return Efficiency()

    def fit(end: float, degree: int) -> _Line:
        kept = current <= end
        return _fit([current[kept] ** n for n in range(degree + 1)], squares[kept], covariance[np.ix_(kept, kept)])

    line, curved = fit(ends[-1], 1), None
    for end in ends[2:][::-1]:
        if not (parabola := fit(end, 2)).is_significant(2):
            break
        line, curved = fit(end, 1), parabola
    coefficients, errors = line.coefficients, line.covariance
    if curved:  # a bend that sets in later than a parabola's leaves the truth between the line and the tangent
        crossing = -coefficients[0] / coefficients[1]
        to_tangent = np.array([[1, 0, -(crossing**2)], [0, 1, 2 * crossing]])
        halfway = (to_tangent @ curved.coefficients - coefficients) / 2
        coefficients = coefficients + halfway
        errors = (errors + to_tangent @ curved.covariance @ to_tangent.T) / 2 + np.outer(halfway, halfway)
    offset, slope = coefficients
    if slope <= 0:
        return Efficiency()
    towards_threshold = np.array([-1, offset / slope]) / slope
    return Efficiency(
        d=Estimate(np.sqrt(slope), np.sqrt(errors[1, 1] / slope) / 2),
        threshold=Estimate(-offset / slope, np.sqrt(towards_threshold @ errors @ towards_threshold)),
    )


class Damping(NamedTuple):
    k: Estimate = Estimate()
    offset: Estimate = Estimate()


@np.errstate(all="ignore")
def damping_law(resonance: Array, damping: Array, relative: Array) -> Damping:
    """`relative` is the covariance of ln fr and ln γ, as [parameter, bias, parameter, bias].

    Spontaneous emission adds a damping that falls with the light, as 1/(fr² - c). It is fitted too where it shows.
    """
    if resonance.size < FEWEST_BIASES:
        return Damping()
    squares = resonance**2

    def fit(count: int, c: float = 0.0) -> _Line:
        """With so many of the terms. The last is how the spontaneous one changes with c."""
        light = squares - c
        terms = [squares, np.ones(squares.size), 1 / light, 1 / light**2][:count]
        slopes = 2 * squares * np.array([np.ones(squares.size), 0 * light, -1 / light**2, -2 / light**3])[:count]
        slope = np.zeros(squares.size)  # of γ against ln fr
        for _ in range(2):  # an error of fr counts by the slope, which the first pass finds
            effects = np.array([-slope, damping])
            line = _fit(terms, damping, np.einsum("pa,paqb,qb->ab", effects, relative, effects))
            slope = line.coefficients @ slopes
        return line

    line = fit(2)
    if squares.size > 3 and (spontaneous := fit(3)).is_significant(2) and spontaneous.coefficients[2] > 0:
        rings = damping < 4 * np.pi * resonance  # in an overdamped laser, fr² is no measure of the light
        if 4 < rings.sum() < rings.size:
            return damping_law(resonance[rings], damping[rings], relative[:, rings][:, :, :, rings])
        line, c = spontaneous, 0.0
        for _ in range(_STEPS_TO_OFFSET if squares.size > 4 else 0):
            line = fit(4, c)
            c = np.clip(c + line.coefficients[3] / line.coefficients[2], 0, squares.min() / 2)
    return Damping(line.estimate(0), line.estimate(1))

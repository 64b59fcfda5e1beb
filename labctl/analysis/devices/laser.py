"""Threshold, slope and linear range of a laser from its light against current.

Near threshold the light is fitted as a dark level, a spontaneous slope, and a lasing slope that sets in through a
rounded knee and bends with heat. The fit widens for as long as it agrees with the narrower ones, so it averages as much
noise as it can without reaching a kink or the roll-over.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from labctl.analysis.devices.scatter import local_noise, roughness
from labctl.common.arrays import Array

FEWEST_POINTS = 6
_WIDTHS = (0.4, 0.8, 1.5, 3.0, 6.0, np.inf)  # of the fits above the knee, in thresholds
_MODEL_ERROR = 1e-3  # no knee is trusted further than this part of the light at twice threshold
_FOR_PHYSICS = 8.0  # the misfit by which another knee must beat that of the rate equations
_LEAST_SLOPE_GAIN = 4.0  # a light-emitting diode stays under this
_STRAIGHT = 0.1  # the linear range keeps this close to the lasing line
_NO_KNEE = "the light has no knee: an LED, or a sweep wholly above or below threshold"


class Curve(NamedTuple):
    """What an L-I-V curve shows; NaN where it does not. `problem` says why there is no threshold."""

    threshold: float = np.nan
    threshold_uncertainty: float = np.nan
    slope: float = np.nan
    linear_from: float = np.nan
    linear_to: float = np.nan
    linear_middle: float = np.nan
    rollover: float = np.nan
    dynamic_resistance: float = np.nan
    problem: str = ""


def _hyperbola(x: Array, width: float) -> Array:
    """The knee of the rate equations."""
    return np.asarray((x + np.hypot(x, width)) / 2)


def _softplus(x: Array, width: float) -> Array:
    """A knee with short tails, as from a spread of thresholds."""
    scale = abs(width) * 0.72 + 1e-9
    return np.asarray(scale * np.logaddexp(0, x / scale))


class _Knee(NamedTuple):
    """In units of the first guesses of threshold and slope."""

    shape: Callable[[Array, float], Array]
    values: Array  # centre, width, dark, spontaneous slope, lasing slope, bend, second bend
    misfit: float = 0.0
    uncertainty: float = 0.0

    def light(self, x: Array) -> Array:
        centre, width, dark, spontaneous, lasing, bend, second = self.values
        above = self.shape(x - centre, width)
        return np.asarray(dark + spontaneous * x + above * (lasing + above * (bend + above * second)))

    @property
    def slope(self) -> float:
        return float(self.values[3] + self.values[4])

    @property
    def head_start(self) -> float:
        """Spontaneous emission into the mode lifts the lasing line, which so reaches zero before the gain meets the
        loss. In the rate equations that is at least the knee's width squared over four thresholds."""
        centre, width = self.values[:2]
        return float(width**2 / (4 * centre)) if self.shape is _hyperbola and centre > abs(width) else 0.0

    def threshold(self, first: float) -> float:
        """Where the lasing line meets the spontaneous one, or the level of the `first` point if that is higher."""
        centre, _, dark, spontaneous = self.values[:4]
        return float(centre + max(self.light(np.array(first)) - dark - spontaneous * centre, 0) / self.slope)


def _fit_knee(shape: Callable[[Array, float], Array], x: Array, y: Array, noise: Array) -> _Knee:
    # Loose expectations settle what a coarse or noisy sweep leaves open.
    start = np.array([1.0, 0.15, y[0], 0.0, 1.0, 0.0, 0.0])
    leeway = np.array([10.0, 0.15, 100.0, 0.04, 10.0, 0.05, 0.002])

    def residuals(values: Array) -> Array:
        return np.concatenate(((_Knee(shape, values).light(x) - y) / noise, (values - start) / leeway))

    # The offset keeps the solver's relative steps useful for values near zero.
    shifted, covariance, *_ = scipy.optimize.leastsq(
        lambda v: residuals(v - 1), start + 1, full_output=True, ftol=1e-4, maxfev=300
    )
    knee = _Knee(shape, shifted - 1, float(np.sum(residuals(shifted - 1) ** 2)), np.inf)
    if covariance is None or knee.slope <= 0:
        return knee._replace(misfit=np.inf)
    moved = np.array([_Knee(shape, knee.values + step).threshold(x[0]) for step in 1e-6 * np.eye(start.size)])
    gradient = (moved - knee.threshold(x[0])) / 1e-6
    variance = abs(gradient @ covariance @ gradient) * max(knee.misfit / x.size, 1)
    return knee._replace(uncertainty=float(np.sqrt(variance)))


class _Estimate(NamedTuple):
    """From the first `taken` points, over both shapes of knee."""

    knee: _Knee  # the likelier
    taken: int
    threshold: float
    uncertainty: float


def _estimate(x: Array, y: Array, noise: Array) -> _Estimate:
    def doubt(knee: _Knee) -> float:
        return knee.misfit + _FOR_PHYSICS * (knee.shape is _softplus)

    knees = sorted((_fit_knee(shape, x, y, noise) for shape in (_hyperbola, _softplus)), key=doubt)
    rows = [(doubt(k), k.threshold(x[0]) + k.head_start, k.uncertainty) for k in knees if np.isfinite(k.misfit)]
    if not rows:
        return _Estimate(knees[0], x.size, np.nan, np.inf)
    doubts, threshold, own = np.transpose(rows)
    # Half the usual exponent, since neither shape is the whole truth.
    weights = np.exp((doubts[0] - doubts) / (4 * max(knees[0].misfit / x.size, 1)))
    mean = np.average(threshold, weights=weights)
    return _Estimate(knees[0], x.size, mean, np.sqrt(np.average(own**2 + (threshold - mean) ** 2, weights=weights)))


def _widest_estimate(x: Array, y: Array, noise: Array) -> _Estimate:
    fewest = min(int(np.searchsorted(x, 1.0)) + 4, x.size)
    counts = sorted({max(int(np.searchsorted(x, 1 + width)), fewest) for width in _WIDTHS})
    accepted: list[_Estimate] = []
    for count in counts:
        wider = _estimate(x[:count], y[:count], noise[:count])
        if accepted:
            last = accepted[-1]
            allowed = (2 * (count - last.taken) + 8) * max(last.knee.misfit / last.taken, 1)
            strays = wider.knee.misfit - last.knee.misfit > allowed
            if strays or abs(wider.threshold - last.threshold) > 3 * last.uncertainty:
                break
        if np.isfinite(wider.knee.misfit) or count == counts[-1]:
            accepted.append(wider)
    widest = accepted[-1]
    # A kink too slight to stop the widening still pulls on it. What noise cannot explain of that pull is uncertain.
    pulls = [(each.threshold - widest.threshold) ** 2 - 2 * each.uncertainty**2 for each in accepted]
    return widest._replace(uncertainty=np.sqrt(widest.uncertainty**2 + max(0, *pulls)))


def _first_guess(current: Array, light: Array) -> tuple[float, float]:
    """Corner and slope of the best line that leaves a flat floor."""
    corners = np.interp(np.linspace(0, current.size - 2, 200), np.arange(current.size), current)
    above = np.maximum(current - corners[:, None], 0)
    above -= above.mean(axis=1, keepdims=True)
    slopes = above @ light / np.sum(above**2, axis=1)
    best = np.argmax(slopes * np.abs(above @ light))
    return float(corners[best]), float(slopes[best])


def _is_sharp(knee: _Knee, x: Array) -> bool:
    """Whether the sweep holds both sides of the knee, and the slope grows across it as only a laser's does."""
    threshold, width = knee.threshold(x[0]), abs(knee.values[1])
    if not (np.isfinite(knee.misfit) and x[0] < threshold - 2 * knee.uncertainty and threshold < x[-2]):
        return False
    below = np.array([x[0], (x[0] + threshold) / 2])
    slope_below = np.diff(knee.light(below))[0] / np.diff(below)[0]
    narrow = width < min(0.55 * knee.values[0], (x[-1] - threshold) / 1.5)
    return bool(narrow and knee.slope > _LEAST_SLOPE_GAIN * slope_below)


def _misfit_without_knee(x: Array, y: Array, noise: Array) -> float:
    """That of the best power law, exponential, or LED whose efficiency grows with current; each may droop."""
    part, grid = np.abs(x) / x[-1], np.linspace(0, 1, 40)[:, None]
    shapes = np.concatenate((part**6**grid, np.exp(12**grid * (part - 1)), (np.sqrt(1 + 1e3**grid * part) - 1) ** 2))
    basis = np.linalg.qr(np.stack((np.ones_like(shapes), shapes, shapes * part), axis=-1) / noise[:, None]).Q
    return float(np.sum((y / noise) ** 2) - np.sum(((y / noise) @ basis) ** 2, axis=-1).max())


def _lases(knee: _Knee, x: Array, y: Array, noise: Array) -> bool:
    """Noise can give any bend a knee locally, so the whole curve must not be better explained without one."""
    if not _is_sharp(knee, x):
        return False
    whole, plausible = _fit_knee(knee.shape, x, y, noise), 3 * x.size
    if whole.misfit < plausible and not _is_sharp(whole, x):
        return False
    return _misfit_without_knee(x, y, noise) > min(whole.misfit + 6, plausible)


def _linear_range(x: Array, y: Array, noise: Array, knee: _Knee) -> tuple[float, float]:
    centre, _, dark, spontaneous = knee.values[:4]
    line = knee.slope * (x - centre)
    departure = np.abs(y - dark - spontaneous * centre - line)
    close = (departure <= _STRAIGHT * line + 2 * noise) & (x > knee.threshold(x[0]))
    edges = np.flatnonzero(np.diff(scipy.ndimage.median_filter(close, 3), prepend=False, append=False))
    if not edges.size:
        return np.nan, np.nan
    starts, ends = x[edges[::2]], x[edges[1::2] - 1]
    longest = np.argmax(ends - starts)
    return starts[longest], ends[longest]


def _rollover(current: Array, light: Array, smooth: Array, noise: Array) -> float:
    peak = int(np.argmax(smooth))
    if peak == 0 or smooth[peak] - smooth[peak:].min() <= 5 * noise[peak] + 1e-3 * np.ptp(smooth):
        return np.nan
    top = np.flatnonzero(smooth >= smooth[peak] - 0.02 * np.ptp(smooth) - 4 * noise[peak])
    near = slice(max(min(top[0], peak - 1), 0), max(top[-1], peak + 1) + 1)
    parabola = np.polynomial.Polynomial.fit(current[near], light[near], 2)
    vertex = parabola.deriv().roots()
    inside = parabola.coef[2] < 0 and current[near][0] <= vertex[0] <= current[near][-1]
    return float(vertex[0] if inside else current[peak])


def _tidy(current: Array, values: Array) -> tuple[Array, Array]:
    """Rising currents, with repeats averaged and gaps left out."""
    good = np.isfinite(current) & np.isfinite(values)
    order = np.argsort(current[good])
    current, values = current[good][order], values[good][order]
    group = np.cumsum(np.diff(current, prepend=-np.inf) > 1e-4 * np.abs(current)) - 1
    return np.bincount(group, current) / np.bincount(group), np.bincount(group, values) / np.bincount(group)


def _noise(current: Array, light: Array) -> Array:
    """A constant part and one that grows with the light; at least the meter's resolution, which can hide both."""
    steps = np.diff(np.unique(light))
    resolution = steps.min() if 0 < steps.size < light.size - 2 and steps.min() < 0.01 * np.ptp(light) else 0.0
    least = resolution**2 / 12 + (1e-9 * np.ptp(light)) ** 2 + 1e-60
    variance = local_noise(current, light) ** 2 + least
    squares = np.pad(roughness(current, light) ** 2, (1, 2), mode="edge")
    parts = np.stack((np.ones(light.size), ((light - light.min()) / (np.ptp(light) or 1.0)) ** 2), axis=1)
    for _ in range(3):  # capped, so that a corner does not count as noise
        sizes = scipy.optimize.nnls(parts / variance[:, None], np.minimum(squares / variance, 7))[0]
        variance = np.maximum(parts @ sizes, 0.1 * variance) + least
    return np.asarray(np.sqrt(variance))


def _spikes(light: Array, noise: Array) -> Array:
    """Single points far from both neighbours, as when a meter changes range."""
    step = scipy.ndimage.median_filter(np.abs(np.diff(light, prepend=light[0])), 7)
    return np.asarray(np.abs(light - scipy.ndimage.median_filter(light, 3)) > 6 * noise + 3 * step)


def _light_curve(current: Array, light: Array) -> Curve:
    if current.size >= FEWEST_POINTS:
        kept = ~_spikes(light, _noise(current, light))
        current, light = current[kept], light[kept]
    if current.size < FEWEST_POINTS:
        return Curve(problem=f"it has fewer than {FEWEST_POINTS} usable currents")
    noise = _noise(current, light)
    smooth = scipy.ndimage.median_filter(light, 3) if current.size > 30 else light
    peak = int(np.argmax(smooth))
    floor = smooth[: peak + 1].min()
    if smooth[peak] - floor <= 8 * np.median(noise[: peak + 1]) + 1e-9 * abs(floor):
        return Curve(problem="the light does not rise above its noise")
    curve = Curve(rollover=_rollover(current, light, smooth, noise), problem=_NO_KNEE)

    def points_up_to(part: float, more: int) -> int:
        return min(int(np.argmax(smooth >= floor + part * (smooth[peak] - floor))) + more, peak + 1)

    if peak < 3:
        return curve
    guessed = max(points_up_to(0.4, 2), 4)
    corner, slope = _first_guess(current[:guessed], light[:guessed])
    if corner <= 0 or slope <= 0:
        return curve
    x, y = current / corner, (light - floor) / (slope * corner)
    noise = np.hypot(noise / (slope * corner), _MODEL_ERROR * np.maximum(y, 1))
    rising = slice(peak + 1 if np.isnan(curve.rollover) else max(points_up_to(0.8, 1), guessed))
    knee, _, threshold, uncertainty = _widest_estimate(x[rising], y[rising], noise[rising])
    if not _lases(knee, x[rising], y[rising], noise[rising]):
        return curve
    low, high = (corner * end for end in _linear_range(x[: peak + 1], y[: peak + 1], noise[: peak + 1], knee))
    if np.isnan(low) and y[peak] > knee.light(x[peak]):  # it never straightens, but goes on getting steeper
        return curve
    # The softer the knee, the more its place rests on its shape.
    threshold, uncertainty = corner * threshold, corner * np.hypot(uncertainty, 0.04 * knee.values[1])
    return Curve(threshold, uncertainty, slope * knee.slope, low, high, (low + high) / 2, curve.rollover)


def analyse_liv(current: Array, light: Array, voltage: Array) -> Curve:
    """Points come in any order, with NaN for those to leave out. Currents are positive in the forward direction."""
    forward = np.where(current >= -1e-3 * np.nanmax(current, initial=0), current, np.nan)
    curve = _light_curve(*_tidy(forward, light))
    current, voltage = _tidy(forward, voltage)
    if current.size < 2:
        return curve
    upper_half = np.isnan(curve.linear_middle)
    low, high = (current[[0, -1]].mean(), current[-1]) if upper_half else (curve.linear_from, curve.linear_to)
    used = (current >= low * (1 - 1e-9)) & (current <= high * (1 + 1e-9))
    if used.sum() < 2:
        return curve
    return curve._replace(dynamic_resistance=float(np.polyfit(current[used], voltage[used], 1)[0]))

"""Light against current for made-up lasers whose threshold is known."""

import numpy as np
from scipy import constants, optimize


def rate_equation_laser(current, area=np.pi * 2e-4**2, beta=0.02, heating=0.0):
    """Steady light and threshold from Zhang's rate equations (PhD thesis, McMaster 1998), in cm; heat lowers the gain
    and the efficiency, which is gone at a current of 1/heating."""
    speed, length = constants.c * 100 / 3.55, 2 * 850e-7 / 3.55
    volume, mirror = area * length, np.log(1 / 0.97) / length
    loss = speed * (mirror + 10)

    def clamped(i):
        return 6e17 + loss / (speed * 3.5e-16) * (1 + 0.8 * (heating * i) ** 2)

    low, high = np.zeros_like(current), clamped(current)
    for _ in range(60):
        density = (low + high) / 2
        gain = loss * (density - 6e17) / (clamped(current) - 6e17)
        photons = beta * 1e-10 * density**2 * volume / np.maximum(loss - gain, 1e-3)
        too_many = density * volume / 5e-9 + gain * photons > current / constants.e
        low, high = np.where(too_many, low, density), np.where(too_many, density, high)
    light = constants.h * constants.c / 850e-9 / 2 * speed * mirror * photons
    threshold = optimize.fixed_point(lambda i: constants.e * volume * clamped(i) / 5e-9, 1e-3)
    return light * np.maximum(1 - (heating * current) ** 2, 0), float(threshold)


def random_laser(rng, current, shape, noise=1.0):
    """A threshold of 0.3 to 1.5 mA, with heat, a dark offset, and noise of 1 µW and 0.3 % times `noise`."""
    threshold, heating = rng.uniform(0.3e-3, 1.5e-3), 1 / rng.uniform(7e-3, 25e-3)
    if shape == "rate":
        area = np.pi * 2e-4**2 * threshold / 0.472e-3
        light, threshold = rate_equation_laser(current, area, rng.choice([1e-4, 3e-3, 0.02]), heating)
    else:
        width = threshold * (rng.uniform(0.02, 0.12) if shape == "soft" else 1e-6)
        above = width * np.logaddexp(0, (current - threshold) / width)
        if shape == "kinked":
            kink = threshold + rng.uniform(1e-3, 3e-3)
            above += rng.uniform(-0.4, 0.4) * np.maximum(current - kink, 0) - rng.uniform(0, 1e-4) * (current > kink)
        above *= np.maximum(1 - (heating * current) ** rng.choice([1, 2, 3]), 0)
        light = rng.uniform(0.2, 0.8) * (above + rng.uniform(0, 0.05) * current)
    scatter = noise * np.hypot(1e-6, 3e-3 * light) * rng.standard_normal(current.size)
    return light + rng.uniform(-2e-5, 5e-5) + scatter, threshold

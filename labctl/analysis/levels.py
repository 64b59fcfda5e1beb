"""Where a curve leaves its limits."""

import numpy as np

from labctl.common.arrays import Array


@np.errstate(all="ignore")
def first_crossing(axis: Array, margin: Array) -> tuple[Array, Array]:
    """Where a margin first turns negative along its last axis, and the index of the last point that this rests on.

    The end of the axis if it never does; NaN if it starts negative, or meets a gap first.
    """
    failed = ~(margin >= 0)
    last = np.where(failed.any(-1), failed.argmax(-1), axis.size - 1)
    previous = np.maximum(last - 1, 0)
    before, after = (np.take_along_axis(margin, index[..., None], -1)[..., 0] for index in (previous, last))
    share = np.where(after >= 0, 1, np.where(np.isinf(before) & (after < 0), 0, before / (before - after)))
    return np.where(failed[..., 0], np.nan, axis[previous] + share * (axis[last] - axis[previous])), last

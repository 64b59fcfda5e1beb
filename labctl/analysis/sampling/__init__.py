"""The mathematics of sampled waveforms. Time or frequency is the last axis of every array, and it rises."""

from typing import Any

import numpy as np

Array = np.ndarray[Any, Any]

"""How often each check speaks of a sound measurement: python -m benchmarks.false_alarms [CASES [FAMILIES]]

The measurements are the seeded families in tests/support/clean. Where a method can fail on a sound input, the truth is
known: an alarm is false only if the whole result is right, and the points that are wrong and unflagged are counted too.
"""

import sys
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np

from labctl.datasets import flags_of

RIGHT = 0.02  # a result that is nowhere further from the truth
WRONG = {"trl": 0.1, "two_x_thru": 0.05, "deembed": 0.05}  # what each promises to flag
WRONG |= {"standing_wave_two_port": 0.02, "overlapping_pulses": 0.05}


def main(cases: int = 100, *families: str) -> None:
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    from support.clean import FAMILIES, case_of, run

    tried: Counter[str] = Counter()
    alarms: dict[str, Counter[str]] = defaultdict(Counter)
    for name in families or FAMILIES:
        errors, flagged = [], []
        for seed in range(cases):
            case = case_of(name, seed)
            result, spoke = run(case)
            if case.error:
                errors.append(case.error(result))
                flagged.append(np.broadcast_to(flags_of(result) != 0, errors[-1].shape))
            if FAMILIES[name].checks and (not case.error or errors[-1].max() < RIGHT):
                tried.update(FAMILIES[name].checks)
                for check in spoke and spoke - case.deserved(result):
                    alarms[check][name] += 1
        if errors:
            _print_points(name, np.concatenate(errors), np.concatenate(flagged), WRONG[case.op])
    for check in sorted({*tried, *alarms}):
        where = ", ".join(f"{count} in {name}" for name, count in alarms[check].items())
        print(f"{check}: {alarms[check].total()} of {tried[check]}" + (f" ({where})" if where else ""))


def _print_points(name: str, error: np.ndarray, flagged: np.ndarray, limit: float) -> None:
    wrong, right = ~(error <= limit), error < RIGHT
    print(
        f"{name}: {np.sum(wrong & ~flagged)} of {wrong.sum()} points that are off by over {limit} are unflagged, the "
        f"worst by {error[~flagged].max():.2g}; {np.sum(right & flagged)} of {right.sum()} right ones are flagged",
        flush=True,
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:2]), *sys.argv[2:])

"""python -m benchmarks.histories [HISTORIES]: random histories, which must be clean; then each protection is taken out,
and the same search must find that."""

import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from itertools import count

from benchmarks.histories.machine import Histories, try_histories
from benchmarks.histories.protections import PROTECTIONS

_BATCH = 100  # histories to a seed
_MOST_TO_FIND = 3000


def _batch(seed: int) -> Counter[str]:
    try:
        tally = try_histories(_BATCH, seed)
    except AssertionError as offence:
        print(f"seed {seed}: {offence}", *getattr(offence, "__notes__", ()), sep="\n", flush=True)
        return Counter(offences=1)
    print(f"seed {seed}: {tally['histories']} clean", flush=True)
    return tally


def _search_without(name: str) -> tuple[int, str]:
    """How many histories it took, and the offence; '' if there was none."""
    tried = 0
    with PROTECTIONS[name].taken_out():
        for seed in count():
            try:
                tried += try_histories(_BATCH, seed, shrink=False)["histories"]
            except AssertionError as offence:
                return tried + Histories.tally["histories"], str(offence).partition(" s: ")[2]
            if tried >= _MOST_TO_FIND:
                break
    return tried, ""


def main(histories: str = "10000") -> bool:
    tally, seeds = Counter[str](), count()
    with ProcessPoolExecutor() as pool:
        while (left := int(histories) - tally["histories"]) > 0 and not tally["offences"]:
            tally = sum(pool.map(_batch, [next(seeds) for _ in range(left // (2 * _BATCH) + 1)]), tally)
        for what, times in sorted(tally.items()):
            print(f"{what}: {times}", flush=True)
        missed = 0
        for name, (tried, offence) in zip(PROTECTIONS, pool.map(_search_without, PROTECTIONS), strict=True):
            print(f"without '{name}': {offence or 'NOTHING'}, in {tried} histories", flush=True)
            missed += not offence
    return not tally["offences"] and not missed


if __name__ == "__main__":
    sys.exit(not main(*sys.argv[1:]))

"""Fetches the points of a measured dataset as arrays: all of them, or an even selection for a preview."""

import json
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import sqlalchemy as sa

from labctl.db.arrays import Array
from labctl.db.journal import Journal
from labctl.db.points import TEXT, Field, Layout
from labctl.db.schema import layouts, points

ABSENT = np.iinfo(np.int64).min  # the number of a point along a loop that it was not in
_IDS_PER_QUERY = 5000


class Block(NamedTuple):
    """The points of one layout. Each array has a row for each point."""

    order: Array
    numbers: dict[str, Array]  # along each loop
    times: Array
    flags: Array
    fields: list[tuple[Field, Array]]


def _integers(text: str, rows: int) -> Array:
    return np.fromstring(text.strip(","), np.int64, sep=",").reshape(rows, -1)


def _block(layout: Layout, ids: list[int], cells: list[str], labels: list[str], data: bytearray) -> Block:
    records = np.frombuffer(data, layout.record)
    texts = iter(np.array(json.loads(f"[{','.join(labels)}]")).T if labels[0] else ())
    fields = [(field, next(texts) if field.dtype == TEXT else records[str(i)]) for i, field in enumerate(layout.fields)]
    numbers = dict(zip(layout.loops, _integers(",".join(cells), len(ids)).T, strict=True))
    return Block(np.array(ids), numbers, records["time"], records["flags"], fields)


def _blocks(journal: Journal, batches: Iterable[list[Any]]) -> list[Block]:
    columns: dict[int, tuple[list[int], list[str], list[str], bytearray]] = defaultdict(
        lambda: ([], [], [], bytearray())
    )
    for batch in batches:
        for key, layout, cell, label, _, packed in batch:
            ids, cells, labels, data = columns[layout]
            ids.append(key)
            cells.append(cell)
            labels.append(label)
            data += packed
    return [_block(journal.layout(layout), *gathered) for layout, gathered in columns.items()]


def _thin(numbers: Array, most: int) -> Array:
    """Which points to keep: every n-th step along the longest loops, so that those kept still form a grid."""
    keep = np.ones(len(numbers), bool)
    steps = [np.unique(column) for column in numbers.T]
    room = float(most)
    for done, loop in enumerate(np.argsort([len(along) for along in steps])):
        share = max(1, int(room ** (1 / (len(steps) - done)) + 1e-9))
        kept = steps[loop][:: math.ceil(len(steps[loop]) / share)]
        keep &= np.isin(numbers[:, loop], kept)
        room /= len(kept)
    chosen = np.flatnonzero(keep) if keep.any() else np.arange(len(keep))
    return chosen[:: math.ceil(len(chosen) / most)]


def _index(journal: Journal, layout_ids: list[int]) -> tuple[Array, Array]:
    """The id and loop numbers of each point. The database joins them into text, as a row apiece is too slow."""
    by_loops: dict[tuple[str, ...], list[int]] = defaultdict(list)
    for layout in layout_ids:
        by_loops[tuple(journal.layout(layout).loops)].append(layout)
    all_loops = list(dict.fromkeys(loop for loops in by_loops for loop in loops))
    ids, numbers = [np.empty(0, np.int64)], [np.empty((0, len(all_loops)), np.int64)]
    joined = [sa.func.aggregate_strings(text, ",") for text in (sa.cast(points.c.id, sa.Text), points.c.cell)]
    for loops, members in by_loops.items():
        query = sa.select(sa.func.count(), *joined).where(journal.within(points), points.c.layout.in_(members))
        count, keys, cells = journal.backend.rows(query)[0]
        if count:
            ids.append(_integers(keys, count)[:, 0])
            numbers.append(np.full((count, len(all_loops)), ABSENT))
            numbers[-1][:, [all_loops.index(loop) for loop in loops]] = _integers(cells, count)
    return np.concatenate(ids), np.concatenate(numbers)


def _chosen_points(journal: Journal, ids: list[int]) -> Iterator[list[Any]]:
    for start in range(0, len(ids), _IDS_PER_QUERY):
        yield from journal.sound_points(points.c.id.in_(ids[start : start + _IDS_PER_QUERY]))


def read_blocks(
    journal: Journal, dataset: int, most_points: int | None = None, most_bytes: int | None = None
) -> tuple[list[Block], int]:
    """The dataset's points, and how many were left out to keep within the limits."""
    its_layouts = sa.select(layouts.c.id).filter_by(dataset=dataset)
    if most_points is not None or most_bytes is not None:
        layout_ids = [row.id for row in journal.backend.rows(its_layouts)]
        size = max((journal.layout(layout).record.itemsize for layout in layout_ids), default=1)
        most = max(1, min(limit for limit in (most_points, most_bytes and most_bytes // size) if limit is not None))
        if journal.points > most:
            ids, numbers = _index(journal, layout_ids)
            chosen = np.sort(ids[_thin(numbers, most)] if len(ids) > most else ids).tolist()
            return _blocks(journal, _chosen_points(journal, chosen)), len(ids) - len(chosen)
    return _blocks(journal, journal.sound_points(points.c.layout.in_(its_layouts))), 0

"""What a dataset was made from."""

from typing import NamedTuple

from labctl.db.database import Database
from labctl.db.records import DatasetRecord


class Lineage(NamedTuple):
    dataset: DatasetRecord
    inputs: tuple["Lineage", ...]


def lineage(database: Database, dataset_id: int) -> Lineage:
    """The tree down to the raw data, across runs."""
    record = database.dataset(dataset_id)
    return Lineage(record, tuple(lineage(database, source) for source in record.inputs))

"""The first schema."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None

_REFUSAL = "stored data never changes"
_APPEND_ONLY = ("files", "events", "annotations", "chunks", "layouts", "points", "decisions")
_FIXED = "id, uuid, run, name, revision, kind, created, version, operation, options, inputs, header, checksum"


def _columns(kind: Any, names: str, nullable: bool = False) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind, nullable=nullable) for name in names.split()]


def _table(name: str, *columns: Any, **options: Any) -> None:
    op.create_table(name, sa.Column("id", sa.Integer, primary_key=True), *columns, **options)


def _child_table(name: str, parent: str, *columns: Any, orphans: bool = False, **options: Any) -> None:
    _table(name, sa.Column(parent, sa.Integer, sa.ForeignKey(f"{parent}s.id"), nullable=orphans), *columns, **options)
    op.create_index(f"ix_{name}_{parent}", name, [parent])


def _journal_table(name: str, *columns: Any) -> None:
    key = sa.Column("id", sa.BigInteger().with_variant(sa.Integer, "sqlite"), primary_key=True, autoincrement=False)
    op.create_table(name, key, *_columns(sa.BigInteger, "checksum"), *columns)


def _forbid_changes() -> None:
    action = f"BEGIN SELECT RAISE(ABORT, '{_REFUSAL}'); END"
    if op.get_bind().dialect.name == "postgresql":
        body = f"BEGIN RAISE EXCEPTION '{_REFUSAL}'; END"
        op.execute(f"CREATE FUNCTION labctl_refuse() RETURNS trigger LANGUAGE plpgsql AS $${body}$$")
        action = "EXECUTE FUNCTION labctl_refuse()"
    for table, update in {**dict.fromkeys(_APPEND_ONLY, "UPDATE"), "datasets": f"UPDATE OF {_FIXED}"}.items():
        op.execute(f"CREATE TRIGGER {table}_no_update BEFORE {update} ON {table} FOR EACH ROW {action}")
        op.execute(f"CREATE TRIGGER {table}_no_delete BEFORE DELETE ON {table} FOR EACH ROW {action}")


def upgrade() -> None:
    # Long columns come last: SQLite reads a row from its start.
    _table(
        "runs",
        *_columns(sa.Integer, "edition"),
        *_columns(sa.Integer, "origin", nullable=True),
        *_columns(sa.BigInteger, "known_points planned_points"),
        *_columns(sa.Boolean, "simulated"),
        *_columns(sa.Double, "started planned_seconds"),
        *_columns(sa.Double, "ended", nullable=True),
        *_columns(sa.Text, "request bench_file", nullable=True),
        *_columns(sa.Text, "uuid name host version sequence_file status message progress parameters"),
        *_columns(sa.Text, "details instruments expectations"),
        sa.UniqueConstraint("uuid"),
    )
    _child_table("files", "run", *_columns(sa.Text, "path text"))
    _child_table("events", "run", *_columns(sa.Double, "time"), *_columns(sa.Text, "kind message data"))
    _child_table("annotations", "run", *_columns(sa.Double, "time"), *_columns(sa.Text, "kind text"))
    _child_table(
        "datasets",
        "run",
        *_columns(sa.Integer, "revision"),
        *_columns(sa.Double, "created"),
        *_columns(sa.BigInteger, "checksum", nullable=True),
        *_columns(sa.Text, "uuid name kind version operation options inputs attrs"),
        *_columns(sa.Text, "stored_as header", nullable=True),
        sa.UniqueConstraint("uuid"),
        sa.UniqueConstraint("run", "name", "revision"),
    )
    op.create_index("ix_datasets_stored_as", "datasets", ["stored_as"])
    _child_table("chunks", "dataset", *_columns(sa.LargeBinary, "data"))
    _child_table(
        "layouts",
        "dataset",
        *_columns(sa.BigInteger, "checksum"),
        *_columns(sa.Text, "header"),
        *_columns(sa.LargeBinary, "data"),
    )
    op.create_index("ix_layouts_checksum", "layouts", ["checksum", "dataset"])
    _journal_table(
        "points",
        sa.Column("layout", sa.Integer, sa.ForeignKey("layouts.id"), nullable=False),
        *_columns(sa.Text, "cell labels"),
        *_columns(sa.LargeBinary, "data"),
    )
    _journal_table(
        "decisions",
        *_columns(sa.BigInteger, "points_before"),
        *_columns(sa.Double, "time"),
        *_columns(sa.Text, "value"),
    )
    _child_table(
        "queue",
        "run",
        *_columns(sa.Double, "added"),
        *_columns(sa.Text, "status message payload"),
        orphans=True,
        sqlite_autoincrement=True,
    )
    _forbid_changes()

"""Creates and upgrades databases. Imported only then, as Alembic is slow to load."""

import threading
from pathlib import Path

import sqlalchemy as sa
from alembic.operations import Operations
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory

from labctl.db.schema import VERSION_TABLE

_ONE_AT_A_TIME = threading.Lock()  # alembic.op is global


def upgrade(connection: sa.Connection) -> None:
    """Apply the revisions that the database lacks, inside the caller's transaction."""
    scripts = ScriptDirectory(Path(__file__).parent)
    context = MigrationContext.configure(connection, opts={"version_table": VERSION_TABLE})
    with _ONE_AT_A_TIME, Operations.context(context):
        for script in reversed(list(scripts.iterate_revisions("head", context.get_current_revision()))):
            script.module.upgrade()
        context.stamp(scripts, "head")

"""What `check`, `queue add` and `run` all find out before anything is measured."""

from __future__ import annotations

import time
from typing import TYPE_CHECKING

from labctl.language.foresight import Foresight
from labctl.language.plan import Plan

if TYPE_CHECKING:
    from labctl.db import Database


def foresee(plan: Plan, simulate: bool, database: Database | None) -> tuple[dict[str, int], list[str]]:
    """The datasets that the recipe takes from other runs, and the warnings about its calibrations.

    Raises `InputError` where one is missing or does not fit. A recipe that stays within its run needs no database.
    """
    foresight, pinned = Foresight(plan, plan.is_simulated(simulate), time.time()), dict[str, int]()
    if database:
        from labctl.engine.processing import pin_inputs, pinned_data

        pinned = pin_inputs(plan.recipe, database)
        foresight = foresight._replace(earlier=pinned_data(database, pinned))
    return pinned, foresight.check()

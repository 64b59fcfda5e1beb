"""What tests of several layers share."""

from pathlib import Path

import pytest

from labctl.operations import OPERATIONS, Context

ROOT = Path(__file__).resolve().parents[2]
SHARED = ROOT.parent / "shared"

needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the public measurements in ../shared are absent")


def operate(op, datasets=None, **options):
    """Run one operation with its options as YAML would give them; returns the result and the warnings."""
    context = Context(datasets)
    return OPERATIONS[op].model_validate(options).apply(context), context.warnings

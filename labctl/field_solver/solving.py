"""Solves geometries, each on two meshes, and finds the band in which the result holds."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from labctl.common.arrays import Array
from labctl.common.errors import LabctlError
from labctl.field_solver import model
from labctl.field_solver.geometry import Geometry
from labctl.field_solver.mesh import Mesh, mesh_of
from labctl.field_solver.openems import OpenEms, Problem
from labctl.field_solver.terms import Terms, balanced, converged, terms_of

FREQUENCIES = np.concatenate([np.arange(0, 100, 5), np.arange(100, 1001, 10)]) * 1e9
COARSER = 1.5
"""The check's cells over the result's."""
_LONGER = 1.3  # the check also runs longer, so that a tip which has not rung down fails it

Progress = Callable[[float, float, int], None]
"""Is told the work done, all the work that there was left to do, and how many geometries are finished."""


@dataclass(frozen=True)
class Solution:
    geometry: Geometry
    mesh: Mesh
    frequency: Array
    terms: Terms
    balanced_to: float
    """The last frequency up to which the check holds without a break; -inf if it fails from the start."""
    converged_to: float

    @property
    def holds_to(self) -> float:
        return min(self.balanced_to, self.converged_to)


class _Pair:
    """The bare and the loaded line on one mesh."""

    def __init__(self, geometry: Geometry, fineness: float, lengthening: float = 1.0) -> None:
        self.geometry, self.mesh = geometry, mesh_of(geometry, fineness)
        duration = lengthening * model.duration_of(geometry, self.mesh)
        work = math.prod(self.mesh.shape) * duration / self.mesh.time_step
        beam = tuple(map(model.sensor, model.sensed_lines(geometry, self.mesh)))
        self.problems = [
            Problem(model.model_text(geometry, self.mesh, duration, loaded=loaded), voltages, duration, work)
            for loaded, voltages in ((False, model.PORTS), (True, model.PORTS + beam))
        ]

    def terms(self, solver: OpenEms, frequency: Array) -> Terms:
        bare, loaded = map(solver.records, self.problems)
        if bare is None or loaded is None:
            raise LabctlError("a finished run has gone from the folder that keeps them; give the same command again")
        return terms_of(self.geometry, self.mesh, bare, loaded, frequency)


def _unbroken_to(frequency: Array, holds: Array) -> float:
    return float(frequency[np.logical_and.accumulate(holds)].max(initial=-math.inf))


def solve(
    geometries: Sequence[Geometry],
    solver: OpenEms,
    *,
    jobs: int = 1,
    fineness: float = 1.0,
    frequency: Array = FREQUENCIES,
    progress: Progress = lambda *_: None,
) -> list[Solution]:
    """Runs only what the solver has not kept. Geometries that share a bare line run it once."""
    pairs = [(_Pair(each, fineness), _Pair(each, fineness / COARSER, _LONGER)) for each in geometries]
    needs = [fine.problems + coarse.problems for fine, coarse in pairs]
    distinct = dict.fromkeys(problem for problems in needs for problem in problems)
    unsolved = [problem for problem in distinct if solver.records(problem) is None]
    left, total = set(unsolved), sum(problem.work for problem in unsolved)

    def report(finished: Problem | None = None) -> None:
        left.difference_update([finished])
        progress(total - sum(problem.work for problem in left), total, sum(map(left.isdisjoint, needs)))

    report()
    solver.solve(unsolved, jobs, report)
    solutions = []
    for fine, coarse in pairs:
        terms = fine.terms(solver, frequency)
        checks = balanced(terms), converged(terms, coarse.terms(solver, frequency))
        tops = (_unbroken_to(frequency, holds) for holds in checks)
        solutions.append(Solution(fine.geometry, fine.mesh, frequency, terms, *tops))
    return solutions

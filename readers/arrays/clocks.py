"""Gives each vector the rate and start of its array, or of the nearest group that states them."""

import math
from dataclasses import replace
from functools import cache

import numpy as np

from polyrate.readers.arrays import attributes as stated
from polyrate.readers.arrays.vectors import Scope, Vector
from polyrate.readers.tables.table import Column
from polyrate.schemas.study import FileSpec

SETTING = 16  # a vector this short, beside far longer ones, is no signal at their rate


class Clocks:
    def __init__(self, found: list[Vector], spec: FileSpec) -> None:
        self.spec = spec
        self.source = {vector: _rate_scope(vector) for vector in found}
        self.under: dict[Scope | None, list[Vector]] = {}
        for vector, scope in self.source.items():
            self.under.setdefault(scope, []).append(vector)
        self.rivals = cache(self._rivals)

    def column(self, vector: Vector, timed: bool, notes: list[str]) -> Column:
        """`timed` says that its table has a time column. What is assumed is added to `notes`."""
        column = replace(vector.column, step=self._step(vector, timed, notes))
        levels = [vector.attributes, *(scope.attributes for scope in vector.scopes)]
        start = next((s for level in levels if (s := stated.start(level)) is not None), None)
        if isinstance(start, np.datetime64):
            return replace(column, date=start)
        if isinstance(start, str) and not (timed or self.spec.start is not None):
            notes.append(
                f"its start, {start!r:.50}, was not understood. Give it as `start` under [files]."
            )
        return replace(column, start=start) if isinstance(start, float) else column

    def _step(self, vector: Vector, timed: bool, notes: list[str]) -> float | None:
        scope = self.source[vector]
        said = vector.attributes if scope is None else scope.attributes
        step = stated.step(said, vector.index, vector.count)
        if step is None or math.isnan(step):
            return None
        if scope is None:
            return step
        lengths, repeats = self.rivals(scope, vector.scopes[0] is scope, vector.last)
        if lengths == {vector.length}:
            return step
        # A rate cannot be told to hold for vectors of several lengths, but for repeats of a run.
        if not repeats or timed or self.spec.rate:
            return None
        notes.append(
            f"the one rate of {1 / step:.6g} Hz was taken for groups of several lengths. "
            "`rate` under [files] confirms it."
        )
        return step

    def _rivals(self, scope: Scope, direct: bool, last: bool) -> tuple[set[int], bool]:
        """The lengths that a group's rate may be meant for, and whether they are of like groups.

        Its own vectors have the first claim, and plain ones come before tables and cells.
        """
        groups: dict[Scope, list[Vector]] = {}
        for vector in self.under[scope]:
            if vector.scopes[0] is scope if direct else (last or not vector.last):
                groups.setdefault(vector.scopes[0], []).append(vector)
        each = [{vector.length for vector in members} for members in groups.values()]
        names = {frozenset(vector.key for vector in members) for members in groups.values()}
        short = min(SETTING, max(map(max, each)) / 5)
        lengths = {length for own in each for length in own if length > short}
        return lengths, len(names) == 1 and all(len(own) == 1 for own in each)


def _rate_scope(vector: Vector) -> Scope | None:
    """The nearest group that states a rate; None if the array has its own, or there is none."""
    where = vector.index, vector.count
    if stated.step(vector.attributes, *where) is not None:
        return None
    return next((s for s in vector.scopes if stated.step(s.attributes, *where) is not None), None)

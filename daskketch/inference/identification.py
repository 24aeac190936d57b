"""Which columns a block of rows can tell apart, and whether the data could have."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from daskketch.compressed import SketchKind
from daskketch.errors import listing
from daskketch.inference.blocks import Block, Model
from daskketch.inference.linalg import collinear, has_full_rank, invert, ratio, triangle
from daskketch.inference.problem import Problem

_RESOLVED = 1e-7
_MATERIAL = 0.05  # of a column's spread


@dataclass(frozen=True)
class Identification:
    model: Model  # without its collinear columns
    relations: dict[int, np.ndarray]  # for each of those, a combination of the problem's columns that is zero
    tangled: frozenset[int]  # every column in a relation: it is lost, or its coefficient means something else
    perfect: bool  # the regressors explain the response entirely
    instrumented: bool  # the instruments that remain move each endogenous regressor in its own way

    @property
    def solvable(self) -> bool:
        return bool(self.model.x) and self.instrumented and not self.perfect


def identify(problem: Problem, block: Block, model: Model) -> Identification:
    """Drop each column that earlier ones explain, as R's `lm` does, but a named base level before others."""

    def bases_last(*roles: Sequence[int]) -> list[int]:
        ordered = (
            sorted(role, key=lambda c: (c != 0 and c not in problem.hidden, c in problem.bases))
            for role in roles
        )
        return block.places([column for role in ordered for column in role])

    block = block.select(model)
    relations: dict[int, np.ndarray] = {}
    perfect = False
    if not block.regular:
        relations = _relations(block, bases_last(model.exogenous, model.endogenous, [model.response]))
        perfect = relations.pop(len(block.columns) - 1, None) is not None
        if model.instruments:
            relations |= _relations(block, bases_last(model.exogenous, model.instruments))

    def kept(columns: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(c for c, k in zip(columns, block.places(columns), strict=True) if k not in relations)

    reduced = model
    if relations:
        reduced = replace(
            model,
            exogenous=kept(model.exogenous),
            endogenous=kept(model.endogenous),
            instruments=kept(model.instruments),
        )
    combinations = {block.columns[k]: block.uncentre(relation) for k, relation in relations.items()}
    tangled = frozenset(combinations).union(
        *(_involved(block, combination) for combination in combinations.values())
    )
    return Identification(reduced, combinations, tangled, perfect, _instrumented(block, reduced))


def _relations(block: Block, places: list[int]) -> dict[int, np.ndarray]:
    found = {}
    for k, relation in collinear(
        block.factor[:, places], block.tolerance[places], block.stored(places)
    ).items():
        found[places[k]] = np.zeros(len(block.columns))
        found[places[k]][places] = relation
    return found


def _involved(block: Block, combination: np.ndarray) -> list[int]:
    columns = np.array(block.columns)
    parts = np.abs(combination[columns]) * block.raw_norms
    return columns[parts > max(1e-7, _rounding(block, combination)) * parts.max()].tolist()


def _rounding(block: Block, combination: np.ndarray) -> float:
    """The relative error that storage in less than double precision leaves in a relation."""
    stored = block.stored()
    if stored is None:
        return 0.0
    sizes = np.abs(combination[list(block.columns)])
    return float(ratio(sizes @ stored.error, sizes @ block.raw_norms))


def lost_to_rounding(problem: Problem, whole: Block, found: Identification) -> list[str]:
    """A warning about dropped columns that do vary apart from the others, by less than their size can hold."""
    lost, unresolved = [], []
    for column, combination in found.relations.items():
        relation = combination[list(whole.columns)]
        relation[0] += whole.means @ relation
        left = np.linalg.norm(whole.factor @ relation)
        spread = np.linalg.norm(whole.factor[:, whole.columns.index(column)])
        arithmetic = whole.summing_error / 2 * np.abs(relation) @ whole.raw_norms
        if column not in problem.hidden and left > max(_MATERIAL * spread, arithmetic):
            lost.append(column)
        elif (
            column not in problem.hidden
            and whole.data.kind is SketchKind.EXACT
            and not whole.data.absorbed_df
        ):
            # Dummies are resolved to six digits, but a true relation among them leaves far less than that.
            sizes, stored = np.abs(relation), whole.stored()
            resolved = _RESOLVED * sizes @ np.linalg.norm(whole.factor, axis=0) + (
                sizes @ stored.error if stored else 0
            )
            if left > resolved + 1e-12 * sizes @ whole.raw_norms:
                unresolved.append(column)
    if unresolved:
        return [
            f"{spelled(problem, lost + unresolved)} was dropped as collinear, but is only nearly so: a regressor "
            "varies far less within the levels of a categorical than between them. Absorb those levels with feols, or "
            "subtract each level's offset."
        ]
    if not lost:
        return []
    return [
        f"{spelled(problem, lost)} was dropped as collinear, since what sets it apart is within the rounding of "
        "such large values. Subtract the offset, or store the columns in double precision."
    ]


def _instrumented(block: Block, model: Model) -> bool:
    if not model.endogenous:
        return True
    if len(model.instruments) < len(model.endogenous):
        return False
    block = block.select(model)
    places = block.places(model.x)
    projected = triangle(block.factor[: len(model.z), places])
    return has_full_rank(invert(projected), block.tolerance[places], block.stored(places))


def lost_columns(problem: Problem, whole: Block, found: Identification) -> list[str]:
    """A warning about the columns that are collinear in the sketch and need not be in the data."""
    data = whole.data
    unread = data.partly_read
    lost = [
        c for c, combination in found.relations.items() if unread or _breaks_in_data(whole, c, combination)
    ]
    involved = {c for column in lost for c in _involved(whole, found.relations[column])}
    names, changed = problem.names, sorted(involved - set(lost) - problem.hidden)
    if not changed and problem.hidden.issuperset(lost):
        return []
    if unread:
        cause, remedy = (
            "The row groups that were read",
            "Read a larger fraction, unless that holds in all the data.",
        )
    elif data.kind is SketchKind.HASHED:
        cause, remedy = "The sketch's buckets", "Rare levels can collide. Use a larger m or another seed."
    else:
        cause = "The sketch's rows"
        remedy = "A sample can miss a rare level, the base level too. Use method='countsketch' or a larger m."
    effect = f" That changes the meaning of {listing(names[c] for c in changed)}." if changed else ""
    return [f"{cause} cannot identify {spelled(problem, lost)}, which was dropped.{effect} {remedy}"]


def spelled(problem: Problem, columns: Sequence[int]) -> str:
    """The columns for a message, without the names of those that the table hides."""
    return (
        listing(problem.names[c] for c in columns if c not in problem.hidden)
        or "a level of the fixed effects"
    )


def _breaks_in_data(whole: Block, column: int, combination: np.ndarray) -> bool:
    """A relation that holds in the data also holds among the exact totals."""
    data, totals = whole.data, whole.data.totals
    if data.kind.exact:
        return False
    typical = whole.raw_norms / np.linalg.norm(data.rows[:, 0]).clip(1e-300)
    slack = (
        (1e-10 + 2 * _rounding(whole, combination))
        * totals.weight
        * np.abs(combination[list(whole.columns)])
        @ typical
    )
    if abs(totals.sums @ combination) > slack:
        return True
    if totals.cross is not None:
        return bool(abs(totals.cross @ combination) > slack * typical[-1])
    # Two levels of a row or two each that share their buckets have equal sums too.
    return data.kind is SketchKind.HASHED and 0 < totals.counts[column] <= 2

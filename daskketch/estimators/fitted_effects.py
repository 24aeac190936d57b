"""What a fit knows of the effects that it absorbed."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from daskketch.absorption.absorber import Absorbed
from daskketch.absorption.components import Components
from daskketch.absorption.index import Index
from daskketch.absorption.projection import Coefficients
from daskketch.absorption.solver import Convergence
from daskketch.absorption.tables import count_variables
from daskketch.design.effects import AbsorbedEffect, plain_name
from daskketch.errors import warn


@dataclass(frozen=True, repr=False)
class FittedEffects:
    effects: Sequence[AbsorbedEffect]
    # For each effect, its levels' words in sorted order, and values of shape (intercept and slopes, levels).
    coefficients: Sequence[Coefficients]
    n_singletons: int
    n_clusters: dict[str, int]
    convergence: Convergence
    rsquared_within: float
    rsquared_adj: float
    disconnected: Sequence[Components]

    def groups(self) -> list[dict[int, np.ndarray]]:
        """For each two effects whose levels are not all connected: the group of each of their `coefficients`."""
        return [
            {
                at: groups[Index.of(keys).find(self.coefficients[at].keys)]
                for at, keys, groups in sorted(zip(each.effects, each.keys, each.groups, strict=True))
            }
            for each in self.disconnected
        ]

    @property
    def n_levels(self) -> dict[str, int]:
        return {e.name: len(c.keys) for e, c in zip(self.effects, self.coefficients, strict=True)}

    def labelled(self) -> dict[str, pd.Series]:
        """A Series for the intercepts of each effect, and one for each varying slope."""
        for groups in self.groups():
            if (count := len(np.unique(groups[min(groups)]))) > 1:
                first, second = (self.effects[at].name for at in groups)
                warn(
                    f"The levels of {first!r} and {second!r} fall into {count:,} groups that no row connects. "
                    "Their effects can be compared only within a group."
                )
        found = {}
        for effect, coefficients in zip(self.effects, self.coefficients, strict=True):
            names, labels = list(map(plain_name, effect.identifiers)), coefficients.labels
            levels = [coefficients.keys] if labels is None else [each.to_pandas() for each in labels.columns]
            index = (
                pd.MultiIndex.from_arrays(levels, names=names)
                if names[1:]
                else pd.Index(levels[0], name=names[0])
            )
            for name, values in zip(effect.coefficient_names, coefficients.values, strict=True):
                found[name] = pd.Series(values, index, name=name, copy=True).sort_index()
        return found


def effects_in(solved: Absorbed, combination: np.ndarray) -> list[Coefficients]:
    """The effects of one combination of the columns, such as y − Xβ, in the data's own units.

    Only sums of intercepts are identified. Those of the first effect hold the constant, and those of each later
    effect have a mean of zero over its levels.
    """
    found = solved.combined(combination)
    constant = solved.origin[count_variables(solved.effects) :] @ combination
    intercepts = []
    for effect, coefficients in zip(solved.effects, found, strict=True):
        if effect.has_intercept:
            values = coefficients.values
            values[0] -= solved.origin[list(effect.variables[1:])] @ values[1:]
            intercepts.append(values[0])
    for later in intercepts[1:]:
        mean = later.mean()
        later -= mean
        constant += mean
    if intercepts:
        intercepts[0] += constant
    return found

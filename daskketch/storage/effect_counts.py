"""What a sketch of demeaned columns keeps of the effects that were subtracted from them."""

from dataclasses import dataclass, replace

import numpy as np

from daskketch.absorption.absorber import count_parameters
from daskketch.compressed import Compressed, EffectsRemoved
from daskketch.design.design import Design
from daskketch.reductions.effects import effects_of

METHODS_THAT_ABSORB = ("moments", "exact", "countsketch")


@dataclass(frozen=True)
class EffectCounts:
    """All are counted after singletons were dropped."""

    n_levels: list[int]  # for each effect
    n_clusters: list[int]  # for each cluster column
    nested: list[list[bool]]  # for each effect and cluster column: every level lies within one cluster
    n_singletons: int

    def applied(self, design: Design, data: Compressed, error: np.ndarray) -> Compressed:
        """The arrays, with the degrees of freedom that the effects take and the error of demeaning each column."""
        effects, nested = effects_of(design), [any(each) for each in self.nested]
        within_clusters = bool(design.clusters) and all(map(all, self.nested))
        removed = EffectsRemoved(error, count_parameters(effects, self.n_levels, nested), within_clusters)
        absorbed_df = count_parameters(effects, self.n_levels, [False] * len(effects))
        return replace(data, absorbed_df=absorbed_df, demeaned=removed)

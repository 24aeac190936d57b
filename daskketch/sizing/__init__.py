"""How many rows a sketch needs, and what precision it gives up.

Throughout, `n` counts the rows of the data and `p` the regressors, with the constant and each dummy.

- The `m1_*` rules give the rows that one fit needs to be sound. They are for **each** of J averaged sketches.
- `m2` and `m3` give the rows that a test needs to have power. They are the **total** m·J.
- `power` and `efficiency` say what a chosen size will deliver.
"""

from daskketch.sizing.detection import m2, m3, power, required_t
from daskketch.sizing.efficiencies import Efficiency, efficiency
from daskketch.sizing.embedding import m1_countsketch, m1_iv, m1_moments, m1_thin_tails

__all__ = [
    "Efficiency",
    "efficiency",
    "m1_countsketch",
    "m1_iv",
    "m1_moments",
    "m1_thin_tails",
    "m2",
    "m3",
    "power",
    "required_t",
]

"""Absorbs fixed effects from tables whose size depends on levels and pairs of levels, not on rows.

`tables` summarises the rows of one task. `partitions` regroups those summaries by ranges of levels.
`singletons` and `solver` work on the partitions, and `projection` subtracts the solution from rows.
`absorber` runs these steps in order. Data that fit in memory take the same steps, with few partitions.
"""

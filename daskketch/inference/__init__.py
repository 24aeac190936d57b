"""Estimates and tests from the small arrays that a pass leaves. NumPy and SciPy only.

A fit takes four steps: `covariances.choose` settles the options, `solution.solve` gives the coefficients,
`estimation.residuals_to_score` says what a second pass must gather, if anything, and `estimation.estimate` adds
the errors and tests.
"""

"""`Fits`, the models that one call fitted, and `table`, which shows fits side by side."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import pandas as pd

from daskketch.api.fit import Fit
from daskketch.errors import SketchError, listing
from daskketch.report.comparison import comparison
from daskketch.report.summary import Summary


class Fits(Mapping[Any, Fit]):
    """A mapping from label to `Fit`, which `feols` returns for several responses or with `split`.

    A label is the response's name, the level of `split`, or with both a pair of the two.

    Examples
    --------
    >>> import pandas as pd, daskketch as dsk
    >>> data = pd.DataFrame({"x": [0, 1, 2, 3], "a": [0, 2, 2, 4], "b": [4, 1, 2, 0]})
    >>> fits = dsk.feols("a + b ~ x", data)
    >>> print(list(fits), fits["b"].params["x"].round(1))
    ['a', 'b'] -1.1
    """

    def __init__(self, fits: Mapping[Any, Fit]) -> None:
        self._fits = dict(fits)

    def __getitem__(self, label: Any) -> Fit:
        if label not in self._fits:
            raise KeyError(f"There is no fit {label!r}. The labels are {listing(self)}.")
        return self._fits[label]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each fit's `tidy()`, one below the other.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have the level 1 − alpha.

        Returns
        -------
        DataFrame
            Its index has the label's parts, and then the term.

        Examples
        --------
        >>> import pandas as pd, daskketch as dsk
        >>> data = pd.DataFrame({"x": [0, 1, 2, 3], "a": [0, 2, 2, 4], "b": [4, 1, 2, 0]})
        >>> print(dsk.feols("a + b ~ x", data).tidy().loc[("a", "x"), "estimate"].round(1))
        1.2
        """
        names = ["response", "level"] if isinstance(next(iter(self)), tuple) else ["model"]
        return pd.concat([fit.tidy(alpha) for fit in self.values()], keys=list(self), names=names)

    def summary(self) -> Summary:
        """The fits side by side, as `table` shows them.

        Returns
        -------
        Summary

        Examples
        --------
        >>> import pandas as pd, daskketch as dsk
        >>> data = pd.DataFrame({"x": [0, 1, 2, 3], "a": [0, 2, 2, 4], "b": [4, 1, 2, 0]})
        >>> "Observations" in dsk.feols("a + b ~ x", data).summary().as_text()
        True
        """
        return table(self)

    def __repr__(self) -> str:
        return f"<Fits: {listing(self)}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def table(fits: Fit | Iterable[Fit | Fits] | Mapping[Any, Fit], *, stars: bool = True) -> Summary:
    """Fits side by side: a column for each, with standard errors below the coefficients.

    Parameters
    ----------
    fits : Fits, list of Fit, or dict from label to Fit
        The fits in a list are numbered.
    stars : bool, default True
        Mark the coefficients whose p-values are below 0.05, 0.01 and 0.001.

    Returns
    -------
    Summary
        It prints as text, and has `as_text()`, `as_markdown()`, `as_latex()` and `as_html()`.

    Examples
    --------
    >>> import pandas as pd, daskketch as dsk
    >>> data = pd.DataFrame({"x": [0, 1, 2, 3], "y": [0, 2, 2, 4]})
    >>> page = dsk.table({"mean": dsk.feols("y ~ 1", data), "line": dsk.feols("y ~ x", data)})
    >>> page.as_markdown().splitlines()[2]
    '|  | mean | line |'
    """
    pairs: list[tuple[Any, Any]] = []
    for each in fits if isinstance(fits, Iterable) and not isinstance(fits, Mapping) else [fits]:
        pairs += each.items() if isinstance(each, Mapping) else [(f"({len(pairs) + 1})", each)]
    if not pairs or not all(isinstance(fit, Fit) for _, fit in pairs):
        wrong = [f" {label!r} is a {type(fit).__name__}." for label, fit in pairs if not isinstance(fit, Fit)]
        raise SketchError(
            "table takes one or more fits: a Fits, a list of them, or a dict from label to Fit."
            + "".join(wrong[:1])
        )
    labels = [", ".join(map(str, label)) if isinstance(label, tuple) else str(label) for label, _ in pairs]
    return comparison(labels, [fit._regression for _, fit in pairs], [fit.tidy() for _, fit in pairs], stars)

"""The names that statsmodels, linearmodels and pyfixest give to covariances, as `cov=` and `cluster=`."""

from collections.abc import Mapping, Sequence
from typing import Any

from daskketch.errors import SketchError, suggest

_SPELLINGS = {
    "robust": ("robust", "HC1", "hetero"),
    "classical": ("classical", "iid", "nonrobust", "unadjusted"),
    "cluster": ("cluster", "clustered", "CRV1"),
    "jackknife": ("jackknife",),
}
COV_SPELLINGS: Mapping[str, str] = {name: cov for cov, names in _SPELLINGS.items() for name in names}

_HC = "The robust errors here are HC1: ask for 'HC1'."
_HAC = "To allow for correlation over time within a unit, cluster by that unit."
_LACKING = {
    **dict.fromkeys(("hc0", "hc2", "hc3"), _HC),
    **dict.fromkeys(
        ("crv2", "crv3"), "Ask for CRV1, or for cov='jackknife' in ols or iv with method='moments'."
    ),
    **dict.fromkeys(("nw", "dk", "hac", "kernel", "newey_west", "driscoll_kraay", "driscoll-kraay"), _HAC),
    "conley": "To allow for correlation within regions, cluster by region.",
    "twoway": "For two-way clusters, name both columns, as in cluster=['firm', 'year'].",
}


def cov_named(name: Any, option: str = "cov") -> str:
    """Our name for the covariance. One that differs from all of ours is refused."""
    folded = name.casefold() if isinstance(name, str) else None
    for spelling, cov in COV_SPELLINGS.items():
        if spelling.casefold() == folded:
            return cov
    if folded in _LACKING:
        raise SketchError(f"{option}={name!r} is not available. {_LACKING[folded]}")
    if isinstance(name, Mapping):
        raise SketchError(
            f"{option}= takes a name, not {name!r}. For clustered errors, pass cluster='column'."
        )
    raise SketchError(f"{option}={name!r} is not known.{suggest(str(name), COV_SPELLINGS)}")


def from_vcov(vcov: Any, cov: str | None, cluster: str | Sequence[str] | None) -> dict[str, Any]:
    """The options `cov` and `cluster` that pyfixest's `vcov=` stands for."""
    if vcov is None:
        return {"cov": cov, "cluster": cluster}
    if cov is not None:
        raise SketchError("vcov= and cov= both choose the covariance. Keep one.")
    if not isinstance(vcov, Mapping):
        return {"cov": cov_named(vcov, "vcov"), "cluster": cluster}
    if cluster is not None:
        raise SketchError("vcov= and cluster= both name the clusters. Keep one.")
    match list(vcov.items()):
        case [(kind, str(columns))] if cov_named(kind, "vcov") == "cluster":
            if "^" in columns:
                raise SketchError(
                    f"Clusters cannot be crossed as in {columns!r}. Store each pair as a column."
                )
            names = [name.strip() for name in columns.split("+")]
            return {"cov": "cluster", "cluster": names if len(names) > 1 else names[0]}
    raise SketchError(f"Cannot read vcov={vcov!r}. Write {{'CRV1': 'firm'}} or {{'CRV1': 'firm + year'}}.")

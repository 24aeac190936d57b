"""The attributes by which maketables knows a model. It is not imported here."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import pandas as pd

from daskketch.design.terms import Term
from daskketch.estimators.regression import Regression
from daskketch.report.escape import for_latex, for_terminal

_COLUMNS = {
    "estimate": "b",
    "std_error": "se",
    "statistic": "t",
    "p_value": "p",
    "conf_low": "ci95l",
    "conf_high": "ci95u",
}


class Plugin(ABC):
    _latex: bool = False

    __maketables_stat_labels__: ClassVar = {
        "model": "Model",
        "ll": "Log-likelihood",
        "method": "Method",
        "m": "Rows in each sketch",
        "J": "Sketches",
        "n_singletons": "Singletons dropped",
        "first_stage_f": "First-stage F",
    }

    _regression: Regression

    @abstractmethod
    def tidy(self) -> pd.DataFrame: ...

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return self.tidy()[self._regression.shown].rename(index=self._as_text, columns=_COLUMNS)

    @property
    def __maketables_depvar__(self) -> str:
        return self._as_text(self._regression.response)

    @property
    def __maketables_fixef_string__(self) -> str | None:
        def name(term: Term) -> str:
            levels = ":".join(", ".join(factor.columns) for factor in term.factors if factor.as_levels)
            slope = ":".join(factor.name for factor in term.factors if not factor.as_levels)
            # maketables splits at a plus sign.
            return f"{levels}[{slope.replace('+', 'plus')}]" if slope else levels

        return "+".join(self._as_text(name(term)) for term in self._regression.formula.effects) or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        return {"vcov_type": self._regression.covariance, "clustervar": self._cluster()}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        fit = self._regression
        stage = ["first_stage_f"] if len(fit.estimate.first_stage) == 1 else []
        if fit.likelihood:
            return ["N", *self._counts(), "model", "ll"]
        if fit.record.design.absorbs:
            sketch = ["method", "m", "J"] * (not fit.record.compressed.kind.exact)
            return ["N", *self._counts(), "r2", *["r2_within"] * bool(fit.n_levels), *sketch, *stage]
        return ["N", "r2", "method", *(["m", "J"] if not fit.record.compressed.kind.exact else []), *stage]

    def __maketables_stat__(self, key: str) -> Any:
        fit = self._regression
        spec, stages = fit.record.spec, fit.estimate.first_stage
        statistics = {
            "N": fit.record.compressed.totals.nobs,
            "model": fit.model,
            "ll": fit.likelihood and fit.likelihood.loglik,
            "deviance": fit.likelihood and fit.likelihood.deviance,
            "r2": None if fit.record.effects or fit.likelihood else fit.estimate.rsquared,
            "adj_r2": fit.rsquared_adj,
            "r2_within": fit.rsquared_within,
            "n_clusters": min(counts.values()) if (counts := fit.n_clusters) else None,
            "n_singletons": fit.n_singletons if fit.n_levels else None,
            **self._counts(),
            "se_type": f"by: {self._cluster()}" if self._cluster() else fit.covariance,
            "method": fit.method.replace("_", " "),
            "m": spec.m or None,
            "J": spec.J if spec.m else None,
            "first_stage_f": stages[0].statistic if len(stages) == 1 else None,
        }
        return statistics.get(key)

    def _counts(self) -> dict[str, int]:
        """Each key is its own label, since maketables asks only the first model for labels."""
        fit = self._regression
        levels = fit.n_levels
        return {f"Levels of {self._as_text(name.replace('^', ':'))}": n for name, n in levels.items()} | {
            f"Clusters in {self._as_text(name)}": n for name, n in (fit.n_clusters or {}).items()
        }

    def _cluster(self) -> str | None:
        cluster = "+".join(factor.name for factor in self._regression.record.design.clusters)
        return self._as_text(cluster) if cluster and self._regression.covariance == "cluster" else None

    def _as_text(self, name: str) -> str:
        # maketables finds a level by its square brackets.
        return for_latex(name).replace("{[}", "[").replace("{]}", "]") if self._latex else for_terminal(name)


@dataclass(repr=False, eq=False)
class Column(Plugin):
    """A fit without `params`: maketables takes whatever has them for statsmodels', and looks no further."""

    _regression: Regression
    _tidy: pd.DataFrame
    _latex: bool = False

    def tidy(self) -> pd.DataFrame:
        return self._tidy

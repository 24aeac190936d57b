"""pyfixest, with the text columns read as categoricals, and all levels absorbed as fixed effects."""

from typing import Any

import pyarrow.parquet as pq
import pyfixest

from benchmarks.answers import answer
from benchmarks.workloads import Dataset


def fit(data: Dataset) -> dict[str, Any]:
    frame = pq.read_table(data.folder, columns=data.columns, read_dictionary=list(data.texts)).to_pandas()
    parts = [" + ".join(names) for names in (data.numbers, data.factors) if names]
    formula = f"{data.response} ~ " + " | ".join(parts)
    fitted = pyfixest.feols(formula, frame, vcov="hetero", copy_data=False, store_data=False, lean=True)
    return answer(fitted.coef()[data.slopes], fitted.se()[data.slopes])

"""pyfixest, with the text columns read as categoricals and absorbed as fixed effects."""

from typing import Any

import pyarrow.parquet as pq
import pyfixest

from benchmarks.answers import SLOPES, answer
from benchmarks.workloads import Dataset


def fit(data: Dataset) -> dict[str, Any]:
    frame = pq.read_table(data.folder, columns=data.columns, read_dictionary=list(data.texts)).to_pandas()
    formula = "y ~ " + " + ".join(data.numbers) + (" | " + " + ".join(data.texts) if data.texts else "")
    fitted = pyfixest.feols(formula, frame, vcov="iid", copy_data=False, store_data=False, lean=True)
    return answer(fitted.coef()[list(SLOPES)], fitted.se()[list(SLOPES)])

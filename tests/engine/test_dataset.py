"""Several reductions share one pass, and each keeps its own complete rows."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from daskketch.estimators.job import Job
from daskketch.estimators.options import Options
from daskketch.estimators.sketched import operator_for
from daskketch.reductions.fold import Fold
from daskketch.storage.record import Record
from tests.support.passes import counted_file

MODELS = [("y ~ a", "exact"), ("y ~ b", "exact"), ("y ~ a + b", "countsketch")]


@pytest.fixture
def frame():
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.normal(size=(4000, 3)), columns=["y", "a", "b"])
    return frame.assign(a=frame.a.mask(frame.index % 5 == 0), b=frame.b.mask(frame.index % 7 == 0))


def dataset_and_folds(data):
    jobs = [Job.of(data, formula, Options(method=method, m=200, seed=0)) for formula, method in MODELS]
    return jobs[0].dataset, [Fold(job.design, operator_for(job)) for job in jobs]


def finished(fold, partial):
    return Record.finished(fold.reduction, fold.design, partial, ())


def test_several_folds_read_the_file_once_and_count_one_pass(frame):
    with counted_file(frame) as file:
        dataset, folds = dataset_and_folds(file.url)
        file.passes()
        assert len(dataset.run(*folds, title="three")) == 3
        assert file.passes() == dataset.reads.passes == 1
        dataset.run(folds[0], title="again")
        replace(dataset, progress=False).run(folds[1], title="on a copy")
        assert (file.passes(), dataset.reads.passes) == (2, 3)


@pytest.mark.parametrize("stored", ["frame", "file"])
def test_each_fold_keeps_its_own_complete_rows(frame, stored, tmp_path):
    frame.to_parquet(tmp_path / "data.parquet", row_group_size=1000)
    dataset, folds = dataset_and_folds(frame if stored == "frame" else tmp_path / "data.parquet")
    records = list(map(finished, folds, dataset.run(*folds, title="three")))
    for record, columns in zip(records, [["y", "a"], ["y", "b"], ["y", "a", "b"]], strict=True):
        complete = frame[columns].dropna()
        assert (record.compressed.totals.nobs, record.n_dropped) == (len(complete), 4000 - len(complete))
        assert_allclose(np.sort(record.compressed.totals.sums), np.sort([len(complete), *complete.sum()]))
    for fold, record in zip(folds, records, strict=True):
        alone = finished(fold, *dataset.run(fold, title="alone"))
        assert_allclose(record.compressed.rows, alone.compressed.rows, atol=1e-9)

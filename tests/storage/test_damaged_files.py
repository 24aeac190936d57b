"""Files that were edited, and given valid checksums, are refused or behave as sketches."""

import copy
import hashlib
import json
import random
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import daskketch as dsk
from tests.support.designs import people

pytestmark = pytest.mark.filterwarnings("ignore::daskketch.SketchWarning", "ignore::RuntimeWarning")

FORMULA = "y ~ x * s + C(k) + size + poly(z, 2, raw=True)"
KINDS = {
    "countsketch": {"J": 2, "filters": [("k", ">", 1)]},
    "independent": {"J": 2, "pooling": "independent", "weights": "pos"},
    "clustered": {"cluster": "age"},
    "fraction": {"fraction": 0.9},
    "exact": {"method": "exact", "m": None},
    "gaussian": {"method": "gaussian"},
    "uniform": {"method": "uniform", "J": 2},
    "bernoulli": {"method": "bernoulli"},
    "leverage": {"method": "leverage"},
}
NUMBERS = [0, 1, -1, 2, 7, 10**9, 10**18, 10**400, 0.5, 1e308, 1e-320, float("nan"), float("inf")]
TEXTS = ["", "x", "y", "s", "exact", "uniform", "hashed", "_sketch", "_band", "(", "\0", "x" * 10_000]
TAGGED = [
    {"$": kind, "value": value}
    for kind in ("float", "decimal", "fraction", "timestamp", "duration", "array", "pairs", "opaque")
    for value in ("1e999999999", "1/0", [[1, 2]], None)
]
OTHERS = [None, True, False, [], {}, [[]], [None], ["x"], [["x", 1]], {"x": 1}]


def read(path):
    file = pq.ParquetFile(path)
    columns = {name: column.to_numpy() for name, column in zip(file.schema.names, file.read(), strict=True)}
    return json.loads(file.metadata.metadata[b"daskketch"]), columns


def write(path, description, columns, **options):
    values = hashlib.sha256()
    for column in columns.values():
        values.update(np.ascontiguousarray(column))
    text = json.dumps({**description, "sha256": values.hexdigest()})
    footer = {"daskketch": text, "daskketch.sha256": hashlib.sha256(text.encode()).hexdigest()}
    pq.write_table(pa.table(columns).replace_schema_metadata(footer), path, **options)
    return path


def mutate_description(draw, description):
    parent, key = description, draw.choice(list(description))
    while parent[key] and isinstance(parent[key], dict | list) and draw.random() < 0.85:
        parent = parent[key]
        key = draw.choice(list(parent) if isinstance(parent, dict) else range(len(parent)))
    action = draw.random()
    if action < 0.1:
        del parent[key]
    elif action < 0.2 and isinstance(parent, list):
        parent.insert(key, copy.deepcopy(draw.choice(parent)))
    elif action < 0.6 and isinstance(parent[key], int | float | str):
        parent[key] = draw.choice(TEXTS if isinstance(parent[key], str) else NUMBERS)
    else:
        parent[key] = copy.deepcopy(draw.choice(draw.choice([NUMBERS, TEXTS, TAGGED, OTHERS])))


def mutate_columns(draw, columns):
    name, action = draw.choice([*columns, *list(columns)[-4:] * 3, "Intercept"]), draw.random()
    column = columns[name]
    if action < 0.1:
        del columns[name]
    elif action < 0.25:
        rows = draw.choice([slice(0), slice(1), slice(1, None), slice(None, None, -1)])
        columns.update({name: values[rows] for name, values in columns.items()})
    elif action < 0.4:
        columns[name] = column.astype(draw.choice([np.int64, np.float64, np.float32, bool]))
    else:
        values = [0, -1, 3, 2**62] if column.dtype.kind == "i" else [0, -1, np.nan, np.inf, 1e308, 1e-320]
        columns[name] = column.copy()
        columns[name][draw.choice([0, -1, slice(None)])] = draw.choice(values)


def use(sketch, other):
    """Whatever the file held, each of these ends in a result or in a SketchError."""
    cov = "classical" if other.method == "exact" else None
    for call in (
        lambda: (repr(sketch), str(sketch.summary()), sketch.to_pandas()),
        lambda: str(sketch.ols(cov=cov).summary()),
        lambda: dsk.merge([sketch, other]).ols(cov=cov),
        lambda: dsk.merge([other, sketch]).summary(),
    ):
        with suppress(dsk.SketchError):
            call()


def pair_of_sketches(folder, kind):
    table, sketches = people(4000), []
    for seed in (0, 1):
        table[seed::2].to_parquet(folder / f"{seed}.parquet", row_group_size=50)
        sketches.append(
            dsk.sketch(folder / f"{seed}.parquet", FORMULA, seed=seed, **{"m": 150, **KINDS[kind]})
        )
    sketches[0].save(folder / "saved")
    return read(folder / "saved"), sketches[1]


def mutated(path, saved, seed):
    draw, (description, columns) = random.Random(seed), copy.deepcopy(saved)
    if draw.random() < 0.25:
        mutate_columns(draw, columns)
    else:
        for _ in range(draw.choice([1, 1, 2])):
            mutate_description(draw, description)
    return write(path, description, columns)


@pytest.mark.parametrize("kind", KINDS)
def test_random_edits(tmp_path, kind):
    saved, other = pair_of_sketches(tmp_path, kind)
    assert dsk.load(write(tmp_path / "edited", *saved)).method == other.method
    loaded = 0
    for seed in range(50):
        try:
            sketch = dsk.load(mutated(tmp_path / "edited", saved, f"{kind} {seed}"))
        except dsk.SketchError:
            continue
        loaded += 1
        assert sketch.nobs > 0
        use(sketch, other)
    assert 0 < loaded < 50


@pytest.mark.parametrize(
    "edit",
    [
        {"J": 10**9},
        {"m": 10**9},
        {"m": 149},
        {"bands": 10**9},
        {"method": "gaussian"},
        {"pooling": "independent"},
        {"frequency": True},
    ],
    ids=str,
)
def test_options_that_the_rows_contradict_are_refused(tmp_path, edit):
    (description, columns), _ = pair_of_sketches(tmp_path, "countsketch")
    description["recipe"].update(edit)
    with pytest.raises(dsk.SketchError, match="is damaged"):
        dsk.load(write(tmp_path / "edited", description, columns))


def test_a_small_file_that_unpacks_to_a_large_one_is_not_read(tmp_path, monkeypatch):
    (description, columns), _ = pair_of_sketches(tmp_path, "countsketch")
    zeros = dict.fromkeys(columns, np.zeros(1_000_000))
    path = write(tmp_path / "edited", description, zeros, compression="zstd")
    monkeypatch.setattr(pq.ParquetFile, "iter_batches", lambda *_, **__: pytest.fail("the rows were read"))
    with pytest.raises(dsk.SketchError, match="far more values"):
        dsk.load(path)


@pytest.mark.parametrize("text", ['"north', '"name": "C(region)'])
def test_half_of_a_surrogate_pair_in_a_level_or_a_name_is_refused(tmp_path, text):
    data = pa.table({"y": np.arange(300.0), "region": ["east", "north", "wést 🌍"] * 100})
    dsk.sketch(data, "y ~ C(region)", m=50, seed=0).save(tmp_path / "sound")
    assert "C(region)[T.wést 🌍]" in dsk.load(tmp_path / "sound").to_pandas()
    description, columns = read(tmp_path / "sound")
    edited = json.loads(json.dumps(description).replace(text, text + "\\ud800"))
    with pytest.raises(dsk.SketchError, match="not valid text"):
        dsk.load(write(tmp_path / "edited", edited, columns))

"""Spark MLlib in local mode, by the normal equations, with sparse dummies."""

import os
from typing import Any

from pyspark.ml.feature import OneHotEncoder, StringIndexer, VectorAssembler
from pyspark.ml.regression import LinearRegression
from pyspark.sql import SparkSession

from benchmarks.answers import answer, cores
from benchmarks.workloads import Dataset


def fit(data: Dataset) -> dict[str, Any]:
    os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
    settings = {
        "spark.driver.memory": "6g",
        "spark.driver.host": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.shuffle.partitions": cores(),
    }
    spark = SparkSession.builder.master(f"local[{cores()}]").config(map=settings).getOrCreate()
    frame = spark.read.parquet(str(data.folder))
    codes, dummies = ([f"{name}_{suffix}" for name in data.texts] for suffix in ("code", "dummies"))
    if data.texts:
        frame = StringIndexer(inputCols=list(data.texts), outputCols=codes).fit(frame).transform(frame)
        frame = OneHotEncoder(inputCols=codes, outputCols=dummies).fit(frame).transform(frame)
    frame = VectorAssembler(inputCols=[*data.numbers, *dummies], outputCol="features").transform(frame)
    model = LinearRegression(labelCol="y", solver="normal").fit(frame.select("y", "features"))
    return answer(model.coefficients, model.summary.coefficientStandardErrors)

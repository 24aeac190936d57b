"""A run with a checkpoint, on files whose URL, size and time are the same on every machine."""

from datetime import UTC, datetime
from pathlib import Path

import fsspec

import daskketch as dsk

CHECKPOINT = Path(__file__).with_name("checkpoint")


def run(checkpoint, *, altered=False):
    """`altered` changes the values but nothing that identifies the files, so a result shows if they were read."""
    memory = fsspec.filesystem("memory")
    for part in (1, 2):
        lines = [f"{(row * row + part + 3 * altered) % 10},{row * part % 7}\n" for row in range(300)]
        path = f"/released-checkpoint/{part}.csv"
        memory.pipe_file(path, "".join(["y,x\n", *lines]).encode())
        memory.store[path].created = memory.store[path].modified = datetime(2025, 1, 1, tzinfo=UTC)
    try:
        return dsk.sketch("memory://released-checkpoint/", "y ~ x", m=20, seed=7, checkpoint=checkpoint)
    finally:
        memory.rm("/released-checkpoint", recursive=True)

"""Writes expected.json and checkpoint/ from a checkout of the release, which is commit b284b45.

    git worktree add ../released b284b45
    python tests/release/record.py ../released

Run it after adding a case. Never record from later code to make a test pass: a program written against the
release must keep its results. If a result was wrong and has been corrected, remove that case.
"""

import json
import shutil
import sys
import tempfile
import warnings
from pathlib import Path


def observations(folder):
    from tests.release import interface, resuming, seeded
    from tests.release.data import Data
    from tests.release.observing import plain

    data = Data.write(folder)
    made = interface.examples(data)
    for name, value in interface.public_objects(made).items():
        yield "names", name, interface.public_names(value)
    offered = interface.offered_by_help()
    yield "help", "", offered
    for name in (name for name in offered if not name.startswith("-")):
        yield "help", name, interface.offered_by_help(name)
    for name, call in interface.calls(made).items():
        yield "calls", name, plain({"given": call.by_position(), "default": call.without_defaults()})
    for name, program in seeded.PROGRAMS.items():
        yield "programs", name, plain(program(data))
    shutil.rmtree(resuming.CHECKPOINT, ignore_errors=True)
    yield "checkpoint", "sketch", plain(resuming.run(resuming.CHECKPOINT))


def main(checkout):
    sys.path.insert(0, str(checkout))
    import daskketch as dsk

    here = Path(__file__).resolve()
    if Path(dsk.__file__).parents[1] != checkout or checkout == here.parents[2]:
        sys.exit(f"{checkout} is not a separate checkout of daskketch.")
    sys.path[0] = str(here.parents[2])  # the package is the release's, and the cases are this tree's
    warnings.simplefilter("ignore", dsk.SketchWarning)
    sections = {}
    with tempfile.TemporaryDirectory() as folder:
        for section, name, value in observations(Path(folder)):
            line = f"{json.dumps(name)}: {json.dumps(value, separators=(',', ':'))}"
            sections.setdefault(section, []).append(line)
    blocks = [f'"{section}": {{\n' + ",\n".join(lines) + "\n}" for section, lines in sections.items()]
    here.with_name("expected.json").write_text("{\n" + ",\n".join(blocks) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]).resolve())

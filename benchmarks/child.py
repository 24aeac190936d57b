"""The process in which one contender runs. It answers each line of input with one timed run."""

import json
import os
import pickle
import pkgutil
import sys
import time


def main() -> None:
    # Libraries print to standard output, so replies get a descriptor of their own.
    replies = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(sys.argv[1])])
    target, arguments = pickle.load(sys.stdin.buffer)
    with pkgutil.resolve_name(target)(**arguments) as run:
        print("{}", file=replies)
        for _ in sys.stdin.buffer:
            start = time.perf_counter()
            answer = run()
            print(json.dumps({"seconds": time.perf_counter() - start, "answer": answer}), file=replies)


if __name__ == "__main__":
    main()

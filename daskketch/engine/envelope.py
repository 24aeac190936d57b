"""Wraps what a task needs, so that any worker can receive it.

A worker that cannot unpickle a message logs its bytes, credentials included, and drops its connection, so that
the pass waits for ever. An envelope needs only the standard library until it is opened inside the task, where
a failure is an ordinary error.
"""

from typing import Any


def _envelope_class() -> Any:
    """A nested class is sent as code, so that it can be loaded where this package is missing."""

    class Envelope:
        def __init__(self, content: Any, label: str) -> None:
            self.content, self.label, self.pickled = content, label, None

        def __repr__(self) -> str:
            return self.label

        def __getstate__(self) -> dict[str, Any]:
            import cloudpickle

            pickled = self.pickled or cloudpickle.dumps(self.content)
            return {"content": None, "label": self.label, "pickled": pickled}

        def __call__(self, *inputs: Any) -> Any:
            """Calls the content. Inputs that are envelopes are opened too."""
            return self.opened()(*(each.opened() if type(each) is type(self) else each for each in inputs))

        def opened(self) -> Any:
            if self.content is None and self.pickled is not None:
                import pickle
                from importlib import import_module

                try:
                    import_module("daskketch.engine.cluster")
                except Exception as error:
                    raise ImportError(f"{type(error).__name__}: {error}", name="daskketch") from None
                try:
                    self.content = pickle.loads(self.pickled)
                except Exception as error:
                    raise import_module("daskketch").SketchError(
                        f"A worker cannot load the pass ({type(error).__name__}: {error}). Every worker needs "
                        "the client's version of daskketch, and the modules that the formula's functions come from."
                    ) from None
            return self.content

    return Envelope


Envelope = _envelope_class()

"""Gives the Python reference the docstrings that `help()` shows. The options enter them only at import."""

import inspect

import griffe


class LiveDocstrings(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        # Griffe's own inspection would unwrap the decorator that holds the finished docstring.
        if obj.docstring and (obj.is_function or obj.is_class) and obj.path.startswith("daskketch.api."):
            obj.docstring.value = inspect.getdoc(griffe.dynamic_import(obj.path)) or ""

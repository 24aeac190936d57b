"""Adds to the site what is not a page in this folder: the README, the notebooks and the Python reference."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

import daskketch

ROOT = Path(__file__).parents[1]
PUBLIC = sorted((name for name in daskketch.__all__ if not name.startswith("_")), key=str.lower)


def _page_of(name: str) -> str:
    """`Sketch` and `sketch` need paths that differ in more than case."""
    return f"api/{'classes/' if name[0].isupper() else ''}{name}.md"


def on_config(config: MkDocsConfig) -> None:
    config.nav.append({"Python API": [{name: _page_of(name)} for name in PUBLIC]})


def on_files(files: Files, config: MkDocsConfig) -> None:
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    for path in [ROOT / "LICENSE", *ROOT.glob("notebooks/*.ipynb")]:
        files.append(File.generated(config, path.relative_to(ROOT).as_posix(), abs_src_path=str(path)))
    for name in PUBLIC:
        files.append(File.generated(config, _page_of(name), content=f"::: daskketch.{name}"))


def on_page_markdown(markdown: str, **_: object) -> str:
    """In a table, GitHub needs a bar inside code to be escaped, and Python-Markdown would show the backslash."""

    def unescaped(row: re.Match[str]) -> str:
        return re.sub(r"(`+).+?\1", lambda code: code[0].replace(r"\|", "|"), row[0])

    return re.sub(r"^\|.*", unescaped, markdown, flags=re.MULTILINE)

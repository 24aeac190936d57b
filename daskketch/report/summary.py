"""A page of results, which prints as text, Markdown, HTML or LaTeX."""

from dataclasses import dataclass

from daskketch.report.content import Content
from daskketch.report.html import as_html
from daskketch.report.latex import as_latex
from daskketch.report.markdown import as_markdown
from daskketch.report.text import as_text


@dataclass(frozen=True, repr=False)
class Summary:
    """Print it, or leave it as the last line of a notebook's cell."""

    _content: Content

    def as_text(self) -> str:
        return as_text(self._content)

    def as_markdown(self) -> str:
        return as_markdown(self._content)

    def as_html(self) -> str:
        """A fragment with its own styles."""
        return as_html(self._content)

    def as_latex(self, *, title: bool = True) -> str:
        """Tables for the body of a document. They need booktabs. `title=False` suits a float with a caption."""
        return as_latex(self._content, title)

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

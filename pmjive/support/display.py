"""Summaries that print as text, and as HTML in a notebook."""

import textwrap
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape

_WIDTH = 96


@dataclass(frozen=True, repr=False)
class Summary:
    """A title, a few facts, a table whose first row is its header, and remarks."""

    title: str
    facts: Sequence[str]
    table: Sequence[Sequence[str]]
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()

    def __repr__(self) -> str:
        cells = [[shortened(cell) for cell in row] for row in self.table]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        table = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
            for row in cells
        ]
        remarks = [*self.notes, *(f"Warning: {text}" for text in self.warnings)]
        parts = ([self.title, *map(_wrapped, self.facts)], table, list(map(_wrapped, remarks)))
        return "\n\n".join("\n".join(lines) for lines in parts if lines)

    def _repr_html_(self) -> str:
        def row(cells: Sequence[str], tag: str) -> str:
            sides = ["left"] + ["right"] * (len(cells) - 1)
            inner = "".join(
                f'<{tag} style="text-align:{side}">{escape(cell)}</{tag}>'
                for cell, side in zip(cells, sides, strict=True)
            )
            return f"<tr>{inner}</tr>"

        header, *body = self.table
        # The class stops Jupyter from reading a dollar sign in a label as mathematics.
        return "".join(
            [
                '<div class="tex2jax_ignore mathjax_ignore">',
                f"<p><strong>{escape(self.title)}</strong><br>",
                "<br>".join(map(escape, self.facts)),
                f"</p><table><thead>{row(header, 'th')}</thead><tbody>",
                *(row(cells, "td") for cells in body),
                "</tbody></table>",
                *(f"<p>{escape(text)}</p>" for text in self.notes),
                *(
                    '<p style="border-left:4px solid #e69f00;padding-left:0.6em">'
                    f"<strong>Warning:</strong> {escape(text)}</p>"
                    for text in self.warnings
                ),
                "</div>",
            ]
        )


class Displayed(ABC):
    """An object that prints as its summary."""

    @abstractmethod
    def _summary(self) -> Summary: ...

    def __repr__(self) -> str:
        return repr(self._summary())

    def _repr_html_(self) -> str:
        return self._summary()._repr_html_()


def shortened(label: object, limit: int = 32) -> str:
    """One line of at most `limit` characters that keeps both ends, where names tend to differ."""
    text = " ".join(str(label).split())
    half = limit // 2
    return text if len(text) <= limit else f"{text[: half - 2]}...{text[1 - half :]}"


def _wrapped(text: str) -> str:
    return textwrap.fill(text, _WIDTH, subsequent_indent="  ", break_on_hyphens=False)

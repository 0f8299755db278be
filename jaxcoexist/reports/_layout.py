"""A report's paragraphs and tables, as plain text or HTML."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

# One less than a terminal's 80 columns, where a full line may wrap.
WIDTH = 79
MOST_ROWS = 24
_GAP = "  "
_CELL_STYLE = "text-align: left; padding: 0.1em 0.8em"


@dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    #: How many columns at the left name the row. They are repeated if a wide table is printed in parts.
    labels: int = 1

    def _shown(self) -> list[Sequence[str]]:
        return [self.header, *self.rows[:MOST_ROWS]]

    def _rest(self) -> str:
        more = len(self.rows) - MOST_ROWS
        return f"... and {more:,} more row{'s' * (more > 1)}." if more > 0 else ""

    def _parts(self, widths: list[int]) -> Iterator[list[int]]:
        part = list(range(self.labels))
        for column in range(self.labels, len(widths)):
            if len(part) > self.labels and sum(widths[k] + len(_GAP) for k in part) + widths[column] > WIDTH:
                yield part
                part = list(range(self.labels))
            part.append(column)
        yield part

    def text(self) -> str:
        rows = [[_printable(cell) for cell in row] for row in self._shown()]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        parts = [
            "\n".join(_GAP.join(row[k].ljust(widths[k]) for k in part).rstrip() for row in rows)
            for part in self._parts(widths)
        ]
        return "\n".join(filter(None, ["\n\n".join(parts), self._rest()]))

    def html(self) -> str:
        def line(row: Sequence[str], tag: str) -> str:
            return "<tr>" + "".join(f'<{tag} style="{_CELL_STYLE}">{_escaped(x)}</{tag}>' for x in row) + "</tr>"

        header, *rows = self._shown()
        body = "".join(line(row, "td") for row in rows)
        rest = f"<p>{self._rest()}</p>" if self._rest() else ""
        return f'<table class="dataframe"><thead>{line(header, "th")}</thead><tbody>{body}</tbody></table>{rest}'


@dataclass(frozen=True)
class Verbatim:
    """Text that is laid out already."""

    lines: Sequence[str]

    def text(self) -> str:
        return "\n".join(map(_printable, self.lines))

    def html(self) -> str:
        return f"<pre>{_escaped(self.text())}</pre>"


Block = str | Table | Verbatim


@dataclass(frozen=True, repr=False)
class Report:
    """It prints as text, and a notebook shows it as HTML."""

    title: str
    blocks: Sequence[Block]

    def __repr__(self) -> str:
        blocks = (self.title, *self.blocks)
        return "\n\n".join(_wrapped(block) if isinstance(block, str) else block.text() for block in blocks)

    def _repr_html_(self) -> str:
        parts = [f"<p>{_escaped(block)}</p>" if isinstance(block, str) else block.html() for block in self.blocks]
        return f"<div><p><strong>{_escaped(self.title)}</strong></p>{''.join(parts)}</div>"


def _wrapped(text: str) -> str:
    return textwrap.fill(_printable(text), WIDTH, break_on_hyphens=False)


def _printable(text: str) -> str:
    """A name from a file may hold a line break, or a code that a terminal would obey."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def _escaped(text: str) -> str:
    """A notebook would also typeset what stands between dollar signs or after a backslash, unless tags part them."""
    return html.escape(text).replace("$", "<span>$</span>").replace("\\", "<span>\\</span>")

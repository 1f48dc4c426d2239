"""Rows of figures as a Markdown table, printed as they come."""

from collections.abc import Iterable, Iterator

Row = dict[str, object]


def markdown(rows: Iterable[Row]) -> Iterator[str]:
    for index, row in enumerate(rows):
        if index == 0:
            yield f"| {' | '.join(row)} |"
            yield "|---" * len(row) + "|"
        yield f"| {' | '.join(map(str, row.values()))} |"

"""Users' names and text in messages."""

from collections.abc import Collection
from itertools import islice

MOST_LISTED = 20


def printable(text: object) -> str:
    """`text` with its control characters spelled out, so that it cannot steer a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def quoted(text: object, limit: int = 60) -> str:
    """A user's text in a message: short, and without control characters."""
    return f'"{printable(str(text)[:limit])}{"..." if len(str(text)) > limit else ""}"'


def listing(names: Collection[object]) -> str:
    """The first few of `names`, quoted, and a count of the others."""
    more = f" and {len(names) - MOST_LISTED} more" if len(names) > MOST_LISTED else ""
    return ", ".join(map(quoted, islice(names, MOST_LISTED))) + more

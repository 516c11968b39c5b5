"""The text that the language tasks read. It comes with Python."""

from pathlib import Path
from pydoc_data.topics import topics

from benchmarks.data import DataError

NAME = "Python's help topics"


def text() -> str:
    """Python's help topics, each paragraph once: many recur, and would leak into the test data."""
    paragraphs = (part for name in sorted(topics) for part in topics[name].split("\n\n"))
    return "\n".join(dict.fromkeys(" ".join(part.split()) for part in paragraphs))


def refuse(path: Path | None) -> None:
    """These tasks take no file."""
    if path is not None:
        raise DataError(f"This task reads a text that comes with Python, not {path}. Omit --data.")

"""The one format of results: a JSON object with a line for each run or search, by its name."""

import hashlib
import json
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from benchmarks.data import DataError

#: The results from which the manual's tables are made.
COMMITTED = Path(__file__).parents[1] / "results"


def _encode(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _encode(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_encode(item) for item in value]
    if isinstance(value, float):
        return float(f"{value:.7g}") if math.isfinite(value) else "inf" if value > 0 else str(value)
    return value


def _decode(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _decode(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_decode(item) for item in value]
    return float(value) if value in ("inf", "-inf", "nan") else value


def read(path: Path) -> dict[str, Any]:
    """A file's records, or none if there is no file. JSON has no infinity, so that is a string."""
    if not path.exists():
        return {}
    try:
        records = json.loads(path.read_text("utf-8-sig"))
    except (OSError, ValueError) as error:
        raise DataError(f"{path} is not a file of results ({error}). Move it away.") from error
    if not isinstance(records, dict):
        raise DataError(f"{path} is not a file of results: it holds no object. Move it away.")
    return _decode(records)


class Store:
    """The records of one file. Each is written when it is made, so an interrupt loses one run."""

    def __init__(self, path: Path) -> None:
        self.path, self.records = path, read(path)

    def put(self, name: str, record: Any) -> Any:
        """Add or replace a record, and return it as it will be read."""
        self.records = read(self.path) | {name: _decode(_encode(record))}
        rows = (f"{json.dumps(k)}: {json.dumps(_encode(v))}" for k, v in self.records.items())
        self.path.parent.mkdir(parents=True, exist_ok=True)
        draft = self.path.with_suffix(f".{os.getpid()}")
        draft.write_text("{\n" + ",\n".join(sorted(rows)) + "\n}\n", "utf-8")
        draft.replace(self.path)
        return self.records[name]

    def once(self, name: str, make: Callable[[], Any]) -> Any:
        """The record of this name, made only if there is none."""
        return self.records[name] if name in self.records else self.put(name, make())


def open_for(path: Path, about: dict[str, Any]) -> Store:
    """The store of runs on what ``about`` describes. A file of any other runs is moved aside."""
    records, about = read(path), _decode(_encode(about))
    if records.get("about", about) != about or "rows" in records:
        aside = path.with_suffix(f".{hashlib.sha256(path.read_bytes()).hexdigest()[:8]}.json")
        path.replace(aside)
        print(f"{path} held runs on other data or with another budget. They are now in {aside}.")
    results = Store(path)
    results.put("about", about)
    return results

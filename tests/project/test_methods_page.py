"""Every line in the tables of docs/methods.md builds a method that lowers the loss."""

import re
from collections.abc import Iterator
from pathlib import Path

import pytest
import torch

import rsto_torch as rsto

PAGE = (Path(__file__).parents[2] / "docs" / "methods.md").read_text(encoding="utf-8")
SETUP = re.search(r"```python\n(.*?)```", PAGE, re.S)[1]
METHODS = re.findall(r"^\| ([^|]+) \| `([^`]+)` \| (?:`([^`]+)` )?\|$", PAGE, re.M)
MANIFOLDS = re.findall(r"^\| [^|]+ \| `([^`]+)` \|$", PAGE, re.M)


def test_no_row_escapes_the_patterns():
    assert len(METHODS) + len(MANIFOLDS) == len(re.findall(r"^\|.*`", PAGE, re.M)) > 30


@pytest.mark.parametrize(("name", "optimizer", "schedule"), METHODS, ids=[m[0] for m in METHODS])
def test_the_line_trains(name, optimizer, schedule):
    on_subspace = "subspace" in optimizer
    names = {}
    exec(SETUP.replace("Stiefel", "Grassmann") if on_subspace else SETUP, names)
    model, data = names["model"], names["data"]
    names["subspace"] = names["params"]
    names["opt"] = opt = eval(optimizer, names)
    driver, before = eval(schedule or "None", names), model(data).item()
    for _ in driver if isinstance(driver, Iterator) else range(22):
        batch = data[torch.randint(100, (30,))]
        opt.step(lambda: model(batch).backward())
        if hasattr(driver, "step"):
            driver.step()
    assert model(data).item() < before


@pytest.mark.parametrize("line", MANIFOLDS)
def test_the_geometry_exists(line):
    manifold = eval(line, {"rsto": rsto})
    assert manifold.check_point_on_manifold(torch.eye(3))

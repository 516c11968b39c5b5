"""The docstrings' examples run, and the API reference lists every export."""

import doctest
import re
from pathlib import Path

import pytest
import torch

import rsto_torch as rsto

OPTIMIZERS = [
    cls
    for cls in map(vars(rsto).get, rsto.__all__)
    if isinstance(cls, type) and issubclass(cls, torch.optim.Optimizer)
]


@pytest.mark.parametrize("cls", OPTIMIZERS)
def test_the_docstrings_example_runs(cls):
    scope = {"torch": torch, "rsto": rsto}
    example = doctest.DocTestParser().get_doctest(cls.__doc__, scope, cls.__name__, None, 0)
    result = doctest.DocTestRunner().run(example, clear_globs=False)
    assert result.failed == 0 and example.globs["optimizer"].steps > 0


def test_the_reference_lists_every_export():
    page = (Path(__file__).parents[2] / "docs" / "api.md").read_text(encoding="utf-8")
    listed = set(re.findall(r"^::: \S+\.(\w+)$", page, re.MULTILINE))
    exported = {
        name for module in (rsto, rsto.optim, rsto.nn, rsto.problems) for name in module.__all__
    }
    assert exported - {"nn", "optim", "problems"} <= listed

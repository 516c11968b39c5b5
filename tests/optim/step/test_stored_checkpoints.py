"""Checkpoints from earlier releases open, and training goes on from them as it did then."""

import pytest
import torch

import rsto_torch as rsto
from rsto_torch.optim._checkpoint import FORMAT_VERSION
from tests.optim.kit import METHODS, assert_same
from tests.optim.step.make_checkpoints import CASES, FOLDER, FURTHER, outcome, start


def test_every_optimizer_has_a_checkpoint_in_the_present_format():
    exported = {value for value in vars(rsto).values() if isinstance(value, type)}
    optimizers = {cls for cls in exported if issubclass(cls, torch.optim.Optimizer)}
    assert optimizers == {cls for cls, _ in METHODS.values()}
    assert {path.stem for path in FOLDER.glob(f"version{FORMAT_VERSION}/*.pt")} == set(CASES)


@pytest.mark.parametrize(
    "path", sorted(FOLDER.glob("*/*.pt")), ids=lambda path: f"{path.parent.name}/{path.stem}"
)
def test_a_stored_checkpoint_goes_on_to_its_stored_outcome(path):
    saved = torch.load(path, weights_only=True)
    run = start(path.stem, seed=1).load(saved).train(FURTHER)
    # Another processor may round a bfloat16 gradient the other way.
    assert_same(outcome(run), saved["expected"], 2e-3 if path.stem == "bfloat16" else 2e-5)

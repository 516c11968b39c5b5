"""Checkpoints from earlier releases open, and training goes on from them as it did then."""

import copy

import pytest
import torch

import rsto_torch as rsto
from rsto_torch.optim._checkpoint.format import FORMAT_VERSION
from tests.optim.kit import METHODS, SPARSE, assert_same
from tests.optim.step import make_pickles
from tests.optim.step.make_checkpoints import CASES, FOLDER, FURTHER, outcome, start


def test_every_optimizer_has_a_checkpoint_in_the_present_format():
    exported = {value for value in vars(rsto).values() if isinstance(value, type)}
    optimizers = {cls for cls in exported if issubclass(cls, torch.optim.Optimizer)}
    assert optimizers == {cls for cls, _ in (METHODS | SPARSE).values()}
    assert {path.stem for path in FOLDER.glob(f"version{FORMAT_VERSION}/*.pt")} == set(CASES)


@pytest.mark.parametrize(
    "path", sorted(FOLDER.glob("*/*.pt")), ids=lambda path: f"{path.parent.name}/{path.stem}"
)
def test_a_stored_checkpoint_goes_on_to_its_stored_outcome(path):
    saved = torch.load(path, weights_only=True)
    run = start(path.stem, seed=1).load(saved).train(FURTHER)
    # Another processor may round a bfloat16 gradient the other way.
    assert_same(outcome(run).cpu(), saved["expected"], 2e-3 if path.stem == "bfloat16" else 2e-5)


@pytest.mark.parametrize(
    "folder", sorted(make_pickles.FOLDER.iterdir()), ids=lambda path: path.name
)
def test_a_pickled_run_goes_on_to_its_stored_outcome_and_builds_its_twin(folder, device):
    runs = torch.load(folder / "runs.pt", weights_only=False, map_location=device)
    expected = torch.load(folder / "expected.pt", map_location=device)
    assert runs.keys() == make_pickles.CASES.keys()
    for case, (model, optimizer) in runs.items():
        assert optimizer.steps == 6 and optimizer.closure_calls >= 6
        twin = type(optimizer)(model.parameters(), **optimizer.defaults)
        twin.load_state_dict(optimizer.state_dict())
        assert twin.defaults == optimizer.defaults
        for clone in (copy.deepcopy((model, twin)), (model, optimizer)):
            assert_same(make_pickles.train(*clone, 3), expected[case], 2e-5, case)

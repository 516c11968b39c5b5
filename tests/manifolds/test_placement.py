"""The ``device`` fixture, with the meta device standing in for a GPU."""

from pathlib import Path

import pytest
import torch

import rsto_torch as rsto
from tests.devices import CPU, TESTS, placed, placement

META, HERE = torch.device("meta"), Path(__file__)
CONSTANT = torch.ones(2)


def made():
    return [
        *(torch.eye(2), torch.randn(3), torch.rand(2, generator=torch.Generator())),
        *(torch.randn_like(torch.ones(2)), placed(torch.ones(2, device="cpu"))),
        *(torch.nn.Linear(2, 3).weight, rsto.SphereParameter.random(2, 3)),
    ]


def test_tensors_are_on_the_chosen_device(device, pytestconfig):
    assert device.type == torch.device(pytestconfig.getoption("--device")).type
    assert {tensor.device for tensor in [CONSTANT, *made()]} == {device}


@pytest.mark.cpu_only
def test_another_device_gets_the_hosts_random_numbers(device):
    assert {tensor.device for tensor in made()} == {device} == {CPU}
    state = torch.get_rng_state()
    torch.manual_seed(0)
    with placement(HERE, META):
        assert {tensor.device for tensor in made()} == {META}
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.cpu_only
def test_a_tensor_for_which_the_library_names_no_device_stays_on_the_host():
    with placement(HERE, META):
        assert eval("torch.ones(2)", {"torch": torch, "__name__": "rsto_torch.optim"}).is_cpu


@pytest.mark.cpu_only
@pytest.mark.parametrize(("path", "place"), [(HERE, CPU), (TESTS / "native" / "test.py", META)])
def test_the_cpu_and_other_folders_run_under_no_mode(path, place):
    with placement(path, place):
        assert not torch.overrides.has_torch_function([torch.ones(2)])

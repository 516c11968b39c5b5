import gc
import importlib.util
import os
from unittest import mock

import pytest
import torch
from hypothesis import settings

from tests.devices import CPU, TESTS, placement

# The suite runs in parallel workers; subprocesses inherit the limit.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)
settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """The longest tests start early, so that no worker waits for one at the end.

    The counts of memory come before them. After an error in Dynamo, torch leaves its frame
    evaluator installed, under which Python keeps a call's arguments alive until it returns.
    """
    longest = "test_distributed.py", "test_capturable.py", "test_packaging.py"
    items.sort(key=lambda i: (i.path.name != "test_accelerators.py", i.path.name not in longest))


def pytest_collection_finish():
    gc.freeze()  # the libraries' objects, which every collection would go through again


def pytest_unconfigure():
    gc.unfreeze()  # or Triton reports them as leaks


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="where the tests' tensors are, such as cuda")


def pytest_configure(config):
    if config.getoption("--device") != "cpu":
        # By default cuDNN convolves in TF32 and sums in any order, but tests compare bit for bit.
        torch.backends.cudnn.allow_tf32, torch.backends.cudnn.deterministic = False, True
    elif importlib.util.find_spec("triton") and (TESTS / "kernels").exists():
        # Triton chooses its interpreter when it is imported, which torch may do at any time.
        with mock.patch.dict(os.environ, TRITON_INTERPRET="1"):
            importlib.import_module("triton.experimental.gluon")
            importlib.import_module("rsto_torch.kernels.triton")


def chosen_device(node):
    """With its index, as a tensor reports it, so that the two compare equal."""
    name = node.config.getoption("--device")
    if name == "cpu" or node.get_closest_marker("cpu_only"):
        return CPU
    return torch.empty(0, device=name).device


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    """A module's constants and parameters are made when it is imported."""
    if not isinstance(collector, pytest.Module):
        return (yield)
    with placement(collector.path, chosen_device(collector.session)):
        return (yield)


@pytest.fixture(autouse=True)
def device(request):
    """The device that ``--device`` names. A test needs to ask for it only to name it."""
    with placement(request.path, chosen := chosen_device(request.node)):
        yield chosen

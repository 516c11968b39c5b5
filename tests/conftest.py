import gc
import os

import pytest
import torch
from hypothesis import settings

from tests.devices import CPU, placement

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


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="where the tests' tensors are, such as cuda")


def pytest_configure(config):
    """By default cuDNN convolves in TF32 and sums in any order, but tests compare bit for bit."""
    if config.getoption("--device") != "cpu":
        torch.backends.cudnn.allow_tf32, torch.backends.cudnn.deterministic = False, True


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

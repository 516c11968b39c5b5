import os
import re

import pytest
import torch
from hypothesis import settings

# The suite runs in parallel workers; subprocesses inherit the limit.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)
settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")

#: What only `make test-all` runs, so that CI fits in 20 minutes on two slow cores.
SLOW = [
    r"test_every_check_passes_on_every_rank\[all\]",
    r"test_inductor_compiles_the_step",
    r"(compiled_around_its_closure|stays_on_a_fake_gpu)(?!.*RSVRG).*(auto|Prox)",
    r"test_one_graph_whatever_the_count_and_the_lr\[RProx",
    r"test_from_git|test_a_wheel\[eager\]|test_notebook\[",
    r"test_every_quick_command_runs|test_auto_runs_every_problem|test_solve_and_its_peers",
    r"test_a_quick_run_reaches_the_page\[(?!spd)|test_the_earlier_commands_remain",
    r"test_the_manual_has_the_counts_of_the_large_model",
]


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if re.search("|".join(SLOW), item.name):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)

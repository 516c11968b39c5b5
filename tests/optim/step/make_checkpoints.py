"""Write the checkpoints that later releases must open: python -m tests.optim.step.make_checkpoints.

Each format version has its own folder. Never rewrite that of a version that has been released.
"""

from pathlib import Path

import torch

from tests.optim.kit import ALL, SPARSE, Run

FOLDER = Path(__file__).parent / "checkpoints"
CASES = {
    **{name: (name, {}) for name in (*ALL, *SPARSE)},
    "auto": ("RSVRG", {"lr": "auto"}),
    "bfloat16": ("RSPIDER", {"dtype": torch.bfloat16, "precondition": "adam"}),
}
SAVED_AT, FURTHER = 6, 3  # in the middle of the second period, and on past its end


def start(case, seed=0):
    name, options = CASES[case]
    return Run(name, seed=seed, **options)


def outcome(run):
    """The parameters, at the precision in which the optimizer holds them."""
    state = run.optimizer.state
    return torch.cat([state[p].get("master", p.detach()).flatten() for p in run.model.parameters()])


if __name__ == "__main__":
    for case in CASES:
        run = start(case).train(SAVED_AT)
        state = run.state()
        folder = FOLDER / f"version{state['optimizer']['format_version']}"
        folder.mkdir(parents=True, exist_ok=True)
        torch.save({**state, "expected": outcome(run.train(FURTHER))}, folder / f"{case}.pt")

"""Write the pickled runs that later releases must open: python -m tests.optim.step.make_pickles.

It uses only the public interface, so it runs on the release whose pickles it writes.
"""

from pathlib import Path

import torch

import rsto_torch as rsto

FOLDER = Path(__file__).parent / "pickles"
BATCHES = torch.sin(torch.arange(96.0).square()).view(4, 6, 4).unbind()
CASES = {
    "RSGD": ("RSGD", dict(lr=0.02, momentum=0.5, precondition="adam", betas=(0.5, 0.9))),
    "RiemannianAdam": ("RiemannianAdam", dict(lr=0.02, on_nonfinite="skip")),
    "RiemannianMuon": ("RiemannianMuon", {}),
    "RASA": ("RASA", dict(lr=0.02)),
    "RProxSGD": ("RProxSGD", dict(lr=0.02, prox=rsto.L1(0.01))),
    "RSRM": ("RSRM", {}),
    "one_pass": ("RSRM", dict(lr=0.02, one_pass=True, correction=0.1)),
    "RSVRG": ("RSVRG", dict(lr=0.02, snapshot="random", sgd_first_period=True, seed=3)),
    "RSPIDER": ("RSPIDER", dict(lr=0.02, restart_ratio=0.1)),
    "RProxSPB": ("RProxSPB", dict(prox=rsto.L1(0.01))),
}


def train(model, optimizer, steps):
    for _ in range(steps):
        batch = BATCHES[optimizer.steps % len(BATCHES)]
        optimizer.step(lambda: model(batch).backward())
    return model.basis.detach().clone()


if __name__ == "__main__":
    runs = {}
    for case, (name, options) in CASES.items():
        torch.manual_seed(0)
        model = rsto.problems.SparsePCA(4, 2, 0.01)
        if name in ("RSVRG", "RSPIDER", "RProxSPB"):
            options["full_closure"] = rsto.full_pass(model, BATCHES, model)
        optimizer = getattr(rsto, name)(model.parameters(), model=model, **options)
        train(model, optimizer, 6)
        runs[case] = model, optimizer
    folder = FOLDER / f"version{optimizer.state_dict()['format_version']}"
    folder.mkdir(parents=True, exist_ok=True)
    torch.save(runs, folder / "runs.pt")
    torch.save({case: train(*run, 3) for case, run in runs.items()}, folder / "expected.pt")

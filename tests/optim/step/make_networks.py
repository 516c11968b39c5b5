"""Write runs of a network, for later releases to open: python -m tests.optim.step.make_networks.

It uses only the public interface. The stored file is from before any weight was cut.
"""

import copy
from pathlib import Path

import torch
from torch import nn

import rsto_torch as rsto

FILE = Path(__file__).parent / "networks_version3.pt"
TOKENS = torch.arange(40).square().view(4, 10) % 7
LENGTH = 12


def network():
    torch.manual_seed(0)
    block = nn.TransformerEncoderLayer(4, 2, 8, dropout=0.0)
    model = nn.Sequential(nn.Embedding(7, 4), block, nn.Linear(4, 7)).double()
    return rsto.constrain_hidden(model)


CASES = {
    "parameters": lambda m, n: rsto.RiemannianMuon(m.parameters(), total_steps=n),
    "decay": lambda m, n: rsto.RiemannianMuon(m.parameters(), total_steps=n, weight_decay=0.1),
    "no length": lambda m, n: rsto.RiemannianMuon(m.named_parameters(), weight_decay=0.1),
    "for_model": lambda m, n: rsto.RiemannianMuon.for_model(m, total_steps=n),
    "soap": lambda m, n: rsto.RiemannianMuon.for_model(m, total_steps=n, precondition="soap"),
    "RSRM": lambda m, n: rsto.RSRM.for_model(m, total_steps=n),
}


def loss(model):
    return nn.functional.cross_entropy(model(TOKENS).mT, TOKENS.roll(1, 1))


def train(model, optimizer, steps, *schedulers):
    for _ in range(steps):
        optimizer.step(lambda: loss(model).backward())
        for scheduler in schedulers:
            scheduler.step()
    return nn.utils.parameters_to_vector(model.parameters()).detach().as_subclass(torch.Tensor)


def start(case):
    optimizer = CASES[case](model := network(), LENGTH)
    return model, optimizer, torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, LENGTH)


if __name__ == "__main__":
    stored = {}
    for case in CASES:
        model, optimizer, scheduler = run = start(case)
        train(model, optimizer, LENGTH // 2, scheduler)
        half = copy.deepcopy([part.state_dict() for part in run])
        stored[case] = {"half": half, "expected": train(model, optimizer, LENGTH // 2, scheduler)}
        if case == "for_model":
            stored[case]["end"] = copy.deepcopy([model.state_dict(), optimizer.state_dict()])
    torch.save(stored, FILE)

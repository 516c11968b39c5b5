"""An SPD network on EEG covariances, beside pyriemann's tangent space and geoopt.

    python examples/eeg_network.py FILE.npz [--device cuda]

The file holds covariances ``x`` and ``x_test`` of shape (trials, channels, channels), in any unit,
such as MNE's V², and their labels ``y`` and ``y_test``.
"""

import argparse
import statistics
import time
from pathlib import Path

import geoopt
import numpy as np
import torch
from pyriemann.tangentspace import TangentSpace
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter
from tqdm import trange

import rsto_torch as rsto

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("data", type=Path)
parser.add_argument("--steps", type=int, default=500)
parser.add_argument("--seeds", type=int, default=5)
parser.add_argument("--geoopt-lr", type=float, nargs="+", default=[1e-3], help="the baseline's")
parser.add_argument("--device", default="cpu")
parser.add_argument("--logs", default="runs/eeg_network")
BATCH = 32


def whitened(x: Tensor, test: Tensor) -> tuple[Tensor, Tensor]:
    """Move the Riemannian mean of the first to the identity. That also removes the unit."""
    whiten = torch.linalg.inv(torch.linalg.cholesky(rsto.SPD().mean(x)))
    return (whiten @ x @ whiten.mT).float(), (whiten @ test @ whiten.mT).float()


def train(
    x: Tensor, y: Tensor, lr: float | None, seed: int, options: argparse.Namespace
) -> nn.Module:
    """By our optimizer, or with an ``lr`` by geoopt's Adam."""
    torch.manual_seed(seed)
    inner, steps = max(1, x.shape[1] * 3 // 4), options.steps
    model = nn.Sequential(
        rsto.nn.BiMap(x.shape[1], inner),
        rsto.nn.ReEig(),
        rsto.nn.LogEig(),
        nn.Flatten(-2),
        nn.Linear(inner**2, int(y.max()) + 1),
    ).to(x.device)
    if lr is None:
        optimizer = rsto.RiemannianMuon(model, total_steps=steps)
    else:
        optimizer = geoopt.optim.RiemannianAdam(model.parameters(), lr)
    name = f"geoopt {lr}" if lr else "rsto"
    with SummaryWriter(f"{options.logs}/{name}/{seed}") as writer:
        for step in trange(steps, desc=name, leave=False):
            if lr:  # a warm-up and a linear decay
                optimizer.param_groups[0]["lr"] = lr * min(20 * (step + 1), steps - step) / steps
            batch = torch.randint(len(x), (BATCH,))
            optimizer.zero_grad()
            (loss := nn.functional.cross_entropy(model(x[batch]), y[batch])).backward()
            optimizer.step()
            writer.add_scalar("loss", loss, step)
    return model


def main() -> None:
    options = parser.parse_args()
    with np.load(options.data) as file:
        if missing := {"x", "y", "x_test", "y_test"} - set(file):
            parser.error(f"{options.data} lacks the arrays {sorted(missing)}.")
        x, test = (file[key].astype(float) for key in ("x", "x_test"))
        labels = np.unique(np.concatenate([file["y"], file["y_test"]]), return_inverse=True)[1]
    y, y_test = torch.tensor(labels, device=options.device).split([len(x), len(test)])
    inputs = whitened(*(torch.tensor(each, device=options.device) for each in (x, test)))
    runs = {"RiemannianMuon, defaults": None} | {f"geoopt, lr {lr}": lr for lr in options.geoopt_lr}
    for name, lr in runs.items():
        began, right = time.perf_counter(), []
        for seed in range(options.seeds):
            guesses = train(inputs[0], y, lr, seed, options)(inputs[1]).argmax(1)
            right.append(float((guesses == y_test).float().mean()))
        seconds = (time.perf_counter() - began) / options.seeds
        mean, spread = statistics.mean(right), statistics.pstdev(right)
        print(f"{name}: {mean:.1%} ± {spread:.1%} right, {seconds:.1f} s")
    began = time.perf_counter()
    regression = GridSearchCV(LogisticRegression(max_iter=1000), {"C": np.logspace(-2, 3, 6)})
    peer = make_pipeline(TangentSpace(), regression).fit(x, labels[: len(x)])
    score = peer.score(test, labels[len(x) :])
    print(f"pyriemann's tangent space: {score:.1%} right, {time.perf_counter() - began:.1f} s")


if __name__ == "__main__":
    main()

"""Seconds until PCA and sparse PCA of a million rows are within 1e-6, beside tuned SGD.

    python -m benchmarks.million [--device cuda] [--rows 1000000] [--quick]

The rows are drawn with variances 1, 1/2, 1/3, ... along random axes, and lie on the device.
"""

import argparse
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

import rsto_torch as rsto
from benchmarks.harness import tuning
from benchmarks.harness.machine import describe
from benchmarks.harness.tables import show
from benchmarks.harness.timing import now
from rsto_torch._geoopt import geoopt

TARGET, RANK, MU = 1e-6, 10, 0.03
_BATCHES, _LOOKS = 100, 4  # in a pass


class _Exact(torch.nn.Module):
    """The sparse problem, whose one sample is the covariance."""

    def __init__(self, start: Tensor, mu: float) -> None:
        super().__init__()
        self.basis, self.penalty = rsto.StiefelParameter(start.clone()), rsto.L1(mu)

    def forward(self, covariance: Tensor) -> Tensor:
        return -(self.basis * (covariance @ self.basis)).sum()


class Task(NamedTuple):
    """Minimise -|A X|² / rows + ``mu`` |X|₁, in at most so many passes."""

    data: Tensor
    mu: float
    passes: int
    exact: bool = True

    def start(self, seed: int) -> Tensor:
        """The same for every method."""
        noise = torch.randn(self.data.shape[1], RANK, generator=torch.Generator().manual_seed(seed))
        return torch.linalg.qr(noise).Q.contiguous().to(self.data.device)

    def gaps(self, points: list[Tensor]) -> list[float]:
        """Relative to eigh's optimum, which under a penalty only serves to rank settings.

        There, if ``exact``, they are relative to the minimum that is nearest to the last point.
        """
        covariance = sum(part.double().T @ part.double() for part in self.data.split(2**16))
        covariance = torch.as_tensor(covariance).cpu() / len(self.data)
        points = [rsto.Stiefel().projx(x.double().cpu()) for x in points]

        def value(x: Tensor) -> float:
            return float(self.mu * x.abs().sum() - (x * (covariance @ x)).sum())

        least = -float(torch.linalg.eigvalsh(covariance)[-RANK:].sum())
        if self.mu and self.exact:
            problem = _Exact(points[-1], self.mu)
            if not rsto.solve(problem, covariance[None], tol=1e-8).converged:
                return [math.inf] * len(points)
            least = value(problem.basis.detach())
        return [(value(x) - least) / abs(least) for x in points]


class End(NamedTuple):
    """Where a run first met the target, or else ended."""

    gap: float
    passes: float
    seconds: float


def _optimizer(method: str, task: Task, seed: int, lr: float, loss: Any) -> tuple[Tensor, Any]:
    if method == "geoopt":
        x = geoopt.ManifoldParameter(task.start(seed), geoopt.Stiefel(canonical=False))
        return x, geoopt.optim.RiemannianSGD([x], lr)
    x, options = rsto.StiefelParameter(task.start(seed)), dict[str, Any](lr=lr or "auto")
    if method in ("RSVRG", "RSPIDER", "RProxSPB"):
        options.update(period=_BATCHES, full_closure=lambda: loss(x, task.data).backward())
    if method.startswith("RProx"):
        options.update(prox=rsto.L1(task.mu))
    return x, getattr(rsto, method)([x], **options)


def train(method: str, task: Task, seed: int, lr: float = 0.0, decay: float = 0.0) -> End:
    """With an ``lr``, that falls as exp(-``decay`` passes). Every row's gradient counts."""
    rows, looks, seconds = 0, [], 0.0
    subgradient = 0.0 if method.startswith("RProx") else task.mu

    def loss(x: Tensor, batch: Tensor) -> Tensor:
        nonlocal rows
        rows += len(batch)
        smooth = -(batch @ x).square().sum() / len(batch)
        return smooth + subgradient * x.abs().sum() if subgradient else smooth

    x, optimizer = _optimizer(method, task, seed, lr, loss)
    batches = itertools.cycle(task.data.chunk(_BATCHES))
    while rows < task.passes * len(task.data):
        began = now(x.device)
        for batch in itertools.islice(batches, _BATCHES // _LOOKS):
            if lr:
                optimizer.param_groups[0]["lr"] = lr * math.exp(-decay * rows / len(task.data))
            optimizer.zero_grad()
            optimizer.step(lambda batch=batch: loss(x, batch).backward())
        seconds += now(x.device) - began
        looks.append((x.detach().clone(), rows / len(task.data), seconds))
    gaps = task.gaps([look[0] for look in looks])
    first = next((index for index, gap in enumerate(gaps) if gap <= TARGET), -1)
    return End(gaps[first], *looks[first][1:])


def tuned(method: str, task: Task, quick: bool) -> dict[str, float]:
    """The settings that reach the target first, or come nearest, from another start."""

    def score(setting: Any) -> float:
        end = train(method, task._replace(exact=False), 0, **setting)
        return end.passes - task.passes - 2 if end.gap <= TARGET else end.gap

    start = {"lr": 2.0, "decay": 0.5}
    found = tuning.search(score, start, factor=2.0, most=1 if quick else 24, valleys=True)
    return found["settings"]


def _rows(task: Task, quick: bool) -> Iterator[list[Any]]:
    yield ["method", "setting", f"reached {TARGET:g}", "passes", "seconds", "relative gap"]
    ours = ["RProxSPB"] if task.mu else ["RSVRG", "RSPIDER", "RSRM"]
    settings: dict[str, dict[str, float]] = {name: {} for name in ours}
    settings |= {name: tuned(name, task, quick) for name in ["RProxSGD"] * (task.mu > 0) + ["RSGD"]}
    settings["geoopt"] = settings["RSGD"]  # the same algorithm
    for method, setting in settings.items():
        train(
            method, task._replace(passes=1, exact=False), 1, **setting
        )  # its kernels are compiled
        gap, passes, seconds = train(method, task, 1, **setting)
        text = ", ".join(f"{key} {value}" for key, value in setting.items()) or "defaults"
        cells = f"{passes:.1f}", f"{seconds:.2f}", f"{gap:.1e}"
        yield [method, text, "yes" if gap <= TARGET else "no", *cells]


def main(argv: Sequence[str] | None = None) -> None:
    """Print a table for each problem."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--rows", type=int, default=10**6)
    parser.add_argument("--passes", type=int, default=30, help="after which a method is stopped")
    parser.add_argument("--quick", action="store_true", help="a tiny table, to see that it runs")
    options = parser.parse_args(argv)
    rows, width, passes = (400, 12, 1) if options.quick else (options.rows, 100, options.passes)
    if rows < _BATCHES or passes < 1:
        parser.error(f"--rows must be {_BATCHES} or more, and --passes 1 or more.")
    torch.manual_seed(0)
    axes = torch.linalg.qr(torch.randn(width, width)).Q / torch.arange(1, width + 1).sqrt()
    data = (torch.randn(rows, width) @ axes.T).to(options.device)
    print(f"{describe(options.device)}: {rows:,} rows of {width}, rank {RANK}, float32")
    for name, mu in ("PCA", 0.0), (f"Sparse PCA, mu = {MU}", MU):
        print(f"\n{name}\n")
        show(_rows(Task(data, mu, passes), options.quick))


if __name__ == "__main__":
    main()

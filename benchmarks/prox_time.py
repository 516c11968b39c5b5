"""Time the proximal kernel and count its Newton steps. Prints markdown tables.

    python -m benchmarks.prox_time [--data mnist.npz] [--device cuda] [--quick]

The two sides of each comparison take turns on one thread, and each figure is a median.
"""

import argparse
import statistics
from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor

import rsto_torch as rsto
from benchmarks.data import DataError, mnist
from benchmarks.harness.timing import race

STEP, MU = 0.1, 0.5  # For the random problems.
RANK, BATCH, PCA_STEP = 10, 100, 0.005
PCA_WEIGHTS = (0.2, 0.4, 0.8)
CALLS = 10  # A short call is repeated in its turn, since the other side has emptied the caches.


def random_problem(*shape: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """A uniformly drawn point and a standard normal gradient."""
    x, v = torch.randn(2, *shape, dtype=dtype)
    return torch.linalg.qr(x).Q.contiguous().to(device), v.to(device)


def against_cvxpy(rounds: int, dtype: torch.dtype, device: torch.device) -> str:
    """Cold solves of 784 x 10, against all of cvxpy's time and against Clarabel's part of it."""
    x, v = random_problem(784, RANK, dtype=dtype, device=device)
    point, gradient = x.double().cpu().numpy(), v.double().cpu().numpy()
    d, solver_times = cp.Variable(point.shape), []

    def general() -> None:
        cost = cp.sum(cp.multiply(gradient, d)) + cp.sum_squares(d) / (2 * STEP)
        product = point.T @ d
        tangent = [cp.diag(product) == 0, cp.upper_tri(product + product.T) == 0]
        problem = cp.Problem(cp.Minimize(cost + MU * cp.sum(cp.abs(point + d))), tangent)
        problem.solve(solver="CLARABEL")
        solver_times.append(1e3 * problem.solver_stats.solve_time)

    kernel = partial(rsto.tangent_prox, x, v, STEP, rsto.L1(MU))
    ours, whole = race(rounds, device, lambda: [kernel().converged for _ in range(CALLS)], general)
    ours /= CALLS
    gap = np.abs(kernel().direction.cpu().numpy() - d.value).max()
    case = f"cold, 784×10, {_name(dtype)} (answers differ by {gap:.0e})"
    peers = {"cvxpy with Clarabel": whole, "Clarabel alone": statistics.median(solver_times[1:])}
    return "\n".join(
        _row(case, ours, peer, ms, f"{ms / ours:.0f}× faster") for peer, ms in peers.items()
    )


def against_a_loop(rounds: int, dtype: torch.dtype, device: torch.device) -> str:
    """64 cold problems of 64 x 4, in one call and in 64."""
    x, v = random_problem(64, 64, 4, dtype=dtype, device=device)
    kernel = partial(rsto.tangent_prox, step=STEP, penalty=rsto.L1(MU))
    ours, theirs = race(
        rounds,
        device,
        lambda: [kernel(x, v).converged for _ in range(CALLS)],
        lambda: list(map(kernel, x, v)),
    )
    ours /= CALLS
    case = f"cold, 64 of 64×4, {_name(dtype)}"
    return _row(case, ours, "a loop over them", theirs, f"{theirs / ours:.0f}× faster")


def trainer(images: Tensor, start: Tensor, optimizer: Any, steps: int) -> Callable[[], None]:
    """A function that takes the next `steps` steps of PCA, closures and refreshes included."""
    x = rsto.StiefelParameter(start.clone())
    generator = torch.Generator().manual_seed(0)

    def closure(batch: Tensor) -> Tensor:
        loss = -(batch @ x).square().sum() / len(batch)
        loss.backward()
        return loss

    batches = images.split(BATCH)
    method = optimizer([x], lr=PCA_STEP, period=len(batches), full_closure=lambda: closure(images))

    def run() -> None:
        for index in torch.randint(len(batches), (steps,), generator=generator).tolist():
            method.step(partial(closure, batches[index]))

    return run


def against_rspider(rounds: int, images: Tensor, mu: float) -> str:
    """One training run of each method from the same point, timed 20 steps at a time."""
    start, _ = random_problem(784, RANK, dtype=images.dtype, device=images.device)
    methods = partial(rsto.RProxSPB, prox=rsto.L1(mu)), rsto.RSPIDER
    runs = [trainer(images, start, method, 20) for method in methods]
    ours, theirs = (ms / 20 for ms in race(rounds, images.device, *runs))
    case = f"RProxSPB step, MNIST, batch {BATCH}, r = {RANK}, μ = {mu}, float32"
    return _row(case, ours, "RSPIDER step", theirs, f"{ours / theirs:.1f}× the time")


def warm_steps(covariance: Tensor, mu: float, tol: float | None, steps: int) -> str:
    """Newton steps of each warm-started solve, in sparse PCA with exact gradients."""
    torch.manual_seed(0)
    x, _ = random_problem(784, RANK, dtype=covariance.dtype, device=covariance.device)
    manifold, penalty, multiplier, counts = rsto.Stiefel(), rsto.L1(mu), None, []
    for _ in range(steps):
        gradient = -2 * covariance @ x
        result = rsto.tangent_prox(x, gradient, PCA_STEP, penalty, warm_start=multiplier, tol=tol)
        x, multiplier = manifold.retr(x, result.direction), result.multiplier
        counts.append(int(result.iterations))
    zeros = (x.abs() < 1e-3).float().mean()
    return (
        f"| {mu} | {_name(x.dtype)} | {tol or 'default'} | {zeros:.1%} "
        f"| {statistics.mean(counts[1:]):.2f} | {max(counts[1:])} |"
    )


def _name(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")


def _row(case: str, ours: float, peer: str, theirs: float, ratio: str) -> str:
    return f"| {case} | {ours:.2f} | {peer} | {theirs:.2f} | {ratio} |"


def main() -> None:
    """Run every comparison and print the tables."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", help="an .npz of MNIST images (default: mlxtend's)")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--quick", action="store_true", help="a short run, to check the script")
    args = parser.parse_args()
    try:
        device = torch.zeros(1, device=args.device).device
    except (RuntimeError, AssertionError) as error:
        parser.error(f"cannot use --device {args.device} ({error}). Try --device cpu.")
    try:
        pixels = mnist(args.data)["x"]
    except DataError as error:
        parser.error(str(error))
    torch.set_num_threads(1)
    torch.manual_seed(0)
    images = torch.tensor(pixels).flatten(1)[torch.randperm(len(pixels))].to(device) / 255
    images -= images.mean(0)
    covariance = images.T @ images / len(images)
    dtypes = [torch.float32] if device.type == "mps" else [torch.float32, torch.float64]
    weights = PCA_WEIGHTS[:1] if args.quick else PCA_WEIGHTS

    print("| case | ms | against | ms | ratio |\n|---|--:|---|--:|--:|")
    for dtype in dtypes:
        print(against_cvxpy(1 if args.quick else 7, dtype, device), flush=True)
    for dtype in dtypes:
        print(against_a_loop(3 if args.quick else 25, dtype, device), flush=True)
    for mu in weights:
        print(against_rspider(3 if args.quick else 60, images, mu), flush=True)

    steps = 30 if args.quick else 600
    print(f"\nWarm Newton steps over {steps} steps of sparse PCA on {len(images):,} images:\n")
    print("| μ | dtype | tol | zeros at the end | mean | most |\n|--:|---|---|--:|--:|--:|")
    for mu in weights:
        for dtype, tol in (torch.float32, None), (torch.float64, 1e-6), (torch.float64, None):
            if dtype in dtypes:
                print(warm_steps(covariance.to(dtype), mu, tol, steps), flush=True)


if __name__ == "__main__":
    main()

"""Tables for the other parameters of real models: plain ones, spheres and embeddings."""

import argparse
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

import rsto_torch as rsto
from benchmarks.speed import transformers
from benchmarks.speed.racing import Row, peak_bytes, race
from benchmarks.speed.steppers import LR, Stepper
from rsto_torch._geoopt import geoopt

MINILM = "sentence-transformers/all-MiniLM-L6-v2"


def _stepper(kind: Callable[..., Any], params: list[Tensor], **options: Any) -> Stepper:
    torch.manual_seed(0)
    for parameter in params:
        parameter.grad = torch.randn_like(parameter) / 100
    optimizer = kind(params, lr=LR, **options)
    return Stepper(optimizer.step, lambda: params, optimizer)


def _held_bytes(stepper: Stepper) -> int:
    """Parameters, gradients and state."""
    tensors = [t for p in stepper.points() for t in (p, p.grad)]
    tensors += [t for entries in stepper.optimizer.state.values() for t in entries.values()]
    return sum(tensor.nbytes for tensor in tensors)


def plain(arguments: argparse.Namespace) -> Iterator[Row]:
    """The parameters of MiniLM, none constrained, beside torch's fused AdamW."""
    if arguments.quick:
        model = nn.TransformerEncoderLayer(8, 2, 16)
    else:
        from transformers import AutoModel

        model = AutoModel.from_pretrained(MINILM)

    def copies(*more: Tensor) -> list[Tensor]:
        weights = (p.detach().to(arguments.device, copy=True) for p in model.parameters())
        return [*map(nn.Parameter, weights), *more]

    decay = {"weight_decay": 0.01, "decoupled_weight_decay": True}
    token = rsto.StiefelParameter(torch.eye(2, device=arguments.device))  # or Muon would warn
    runs = {
        "AdamW(fused=True)": _stepper(torch.optim.AdamW, copies(), fused=True),
        "RiemannianAdam": _stepper(rsto.RiemannianAdam, copies(), **decay),
        "RiemannianMuon": _stepper(rsto.RiemannianMuon, copies(token), **decay),
    }
    times = list(race(runs, arguments).values())
    peaks = [_held_bytes(run) + peak_bytes(run) for run in runs.values()]
    yield ["optimizer", "ms", "over AdamW's", "peak MB", "over AdamW's"]
    for name, time, peak in zip(runs, times, peaks, strict=True):
        cells = f"{time / 1e3:.1f}", f"{time / times[0]:.2f}"
        yield [name, *cells, f"{peak / 1e6:.0f}", f"{peak / peaks[0]:.2f}"]


def _renormalising(weight: Tensor, dim: int | None, **options: Any) -> Stepper:
    stepper = _stepper(torch.optim.Adam, [weight := nn.Parameter(weight.clone())], **options)

    @torch.no_grad()
    def step() -> None:
        stepper.optimizer.step()
        weight.div_(torch.linalg.vector_norm(weight, dim=dim, keepdim=True))

    return Stepper(step, stepper.points)


def spheres(arguments: argparse.Namespace) -> Iterator[Row]:
    """RiemannianAdam on a Sphere, over torch's Adam followed by renormalising."""
    yield ["weight", "unit", "µs", "over Adam's", "over fused Adam's"]
    for shape in [(6, 4)] if arguments.quick else [(768, 6144), (384, 384), (64, 64)]:
        for label, dim in (("columns", 0), ("rows", 1), ("norm", None)):
            weight = rsto.Sphere(dim).projx(torch.randn(shape, device=arguments.device))
            ours = _stepper(rsto.RiemannianAdam, [rsto.SphereParameter(weight.clone(), dim)])
            rivals = {str(on): _renormalising(weight, dim, fused=on) for on in (None, True)}
            time, *others = race({"rsto": ours, **rivals}, arguments).values()
            ratios = (f"{time / other:.2f}" for other in others)
            yield ["×".join(map(str, shape)), label, f"{time:,.0f}", *ratios]


def _embedding(kind: Callable[..., Any], rows: int, batch: int, device: torch.device) -> Stepper:
    torch.manual_seed(0)
    points = torch.randn(rows, 16, device=device) / 100
    table = geoopt.ManifoldParameter(points, geoopt.PoincareBall().to(device))
    indices, values = torch.randint(rows, (1, batch)), torch.randn(batch, 16)
    gradient = torch.sparse_coo_tensor(indices, values, table.shape, check_invariants=True)
    table.grad = gradient.to(device)
    return Stepper(kind([table], lr=LR).step, lambda: [table])


def sparse(arguments: argparse.Namespace) -> Iterator[Row]:
    """SparseRiemannianAdam on Poincaré embeddings of width 16, with 1,000 rows a batch: µs."""
    kinds = {"rsto": rsto.SparseRiemannianAdam, "geoopt": geoopt.optim.SparseRiemannianAdam}
    sizes, batch = ([50], 5) if arguments.quick else ([200_000, 2_000_000], 1000)
    runs = {
        f"{name} {rows}": _embedding(kind, rows, batch, arguments.device)
        for rows in sizes
        for name, kind in kinds.items()
    }
    times = race(runs, arguments)
    yield ["rows", *kinds, "speed-up"]
    for rows in sizes:
        ours, theirs = (times[f"{name} {rows}"] for name in kinds)
        yield [f"{rows:,}", f"{ours:,.0f}", f"{theirs:,.0f}", f"{theirs / ours:.2f}×"]


def geoopts(arguments: argparse.Namespace) -> Iterator[Row]:
    """RiemannianAdam on geoopt's own manifolds: µs."""
    count = 4 if arguments.quick else 1000
    ball, lorentz = geoopt.PoincareBall(), geoopt.Lorentz()
    small = torch.randn(count, 16) / 100
    cases = {
        "PoincareBall": (ball, small),
        "Lorentz": (lorentz, lorentz.projx(small)),
        "Sphere": (geoopt.Sphere(), nn.functional.normalize(small)),
        "SymmetricPositiveDefinite": (geoopt.SymmetricPositiveDefinite(), torch.eye(32)),
    }
    yield ["manifold", "shape", "rsto", "geoopt", "speed-up"]
    for name, (manifold, points) in cases.items():
        points, manifold = points.to(arguments.device), manifold.to(arguments.device)
        runs = {
            kind.__module__: _stepper(kind, [geoopt.ManifoldParameter(points.clone(), manifold)])
            for kind in (rsto.RiemannianAdam, geoopt.optim.RiemannianAdam)
        }
        ours, theirs = race(runs, arguments).values()
        shape = "×".join(map(str, points.shape))
        yield [name, shape, f"{ours:,.0f}", f"{theirs:,.0f}", f"{theirs / ours:.2f}×"]


def wide(arguments: argparse.Namespace) -> Iterator[Row]:
    """One-pass for_model on two transformer blocks, over torch's Muon with fused AdamW."""
    sphere = rsto.Sphere(dim=None, radius=None)
    builds = {"Muon, ms": transformers.muon}
    for label, manifold in (("spheres", sphere), ("Stiefel", rsto.Stiefel())):
        builds[label] = transformers.for_model(manifold, one_pass=True)
        builds[f"{label}, full"] = transformers.for_model(manifold, one_pass=True, precision="full")
    yield ["width", *builds]
    for width in [8] if arguments.quick else [128, 256, 512, 768]:
        runs = {name: _blocks(width, build, arguments.device) for name, build in builds.items()}
        muon, *others = race(runs, arguments, patience=5).values()
        yield [width, f"{muon / 1e3:.1f}", *(f"{time / muon:.2f}" for time in others)]


def _blocks(width: int, build: transformers.Build, device: torch.device) -> Stepper:
    torch.manual_seed(0)
    model = transformers.gpt2(width, 2, 1)[2:].to(device)  # without the embeddings
    optimizers = build(model, None)
    for parameter in model.parameters():
        parameter.grad = torch.randn_like(parameter) / 100
    return Stepper(lambda: [each.step() for each in optimizers], lambda: list(model.parameters()))

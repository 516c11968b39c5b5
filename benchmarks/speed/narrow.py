"""Tables for the papers' optimizers and the proximal subproblem on a GPU."""

import argparse
from collections.abc import Iterator
from functools import partial
from typing import Any
from unittest import mock

import torch
from torch import nn

import rsto_torch as rsto
from benchmarks.speed import counts, steppers
from benchmarks.speed.racing import Row, race
from benchmarks.speed.steppers import Shape, Stepper
from rsto_torch import kernels

SHAPES = [Shape(224, 4096, 16), Shape(500, 64, 32), Shape(1, 784, 10), Shape(1, 4096, 4096)]
_QUICK = [Shape(3, 12, 4)]
_CAPTURED = {"capturable": True, "on_nonfinite": "skip"}
_METHODS: dict[str, tuple[str, dict[str, Any]]] = {
    "RSGD": ("RSGD", {"lr": 0.01, "momentum": 0.9}),
    "RiemannianAdam": ("RiemannianAdam", {}),
    "RiemannianMuon": ("RiemannianMuon", {"orthogonalize": True}),
    "RSRM": ("RSRM", {"lr": 0.01}),
    'RSVRG, lr="auto"': ("RSVRG", {"period": 100}),
    "RProxSPB, capturable": ("RProxSPB", {"lr": 0.01, "period": 100, **_CAPTURED}),
}


def _build(name: str, options: dict[str, Any], model: nn.Module, closure: Any) -> list[Any]:
    more = {"full_closure": closure} if "period" in options else {}
    more |= {"prox": rsto.L1(1e-3)} if name == "RProxSPB" else {}
    return [getattr(rsto, name)(model.parameters(), **options, **more)]


def counted(method: str, shape: Shape) -> counts.Counter:
    """An ordinary step of one of the `_METHODS` on such Stiefel matrices."""
    weights = [torch.empty(shape[1:3], device="meta") for _ in range(shape.count)]
    model = rsto.constrain(nn.ParameterList(weights), "*", rsto.Stiefel())
    return counts.count(model, partial(_build, *_METHODS[method]))


def launches(arguments: argparse.Namespace) -> Iterator[Row]:
    """A step's launches on Stiefel, and in brackets its milliseconds on paper for an H100."""
    shapes = _QUICK if arguments.quick else SHAPES
    yield ["", *shapes]
    for method in _METHODS:
        cells, penalised = [], "Prox" in method
        for shape in shapes:
            if penalised and shape.columns > kernels.NARROW:  # its solver would read
                cells.append("")
                continue
            found = counted(method, shape)
            # A subproblem's work depends on the values, and a small step is all latency.
            known = (time := 1e3 * sum(found.seconds.values())) > 0.1 and not penalised
            cells.append(f"{found.launches.total()}" + f" ({time:.2f})" * known)
        yield [method, *cells]


def _adamw(points: torch.Tensor, gradients: torch.Tensor) -> Stepper:
    params = steppers.given_as(nn.Parameter, points, gradients)
    return Stepper(torch.optim.AdamW(params, fused=True).step, list)


def narrow(arguments: argparse.Namespace) -> Iterator[Row]:
    """RSGD with momentum: microseconds, and |XᵀX - I|. Then others, as multiples of its time."""
    others = "RiemannianAdam", "RiemannianMuon", "RSRM", "RSVRG"
    ratios = "speed-up", "peers packed", "over fused AdamW's"
    yield ["parameters", "rsto", "geoopt", "POGO", *ratios, *others]
    for shape in _QUICK if arguments.quick else SHAPES:
        points, gradients = given = steppers.problem(shape, arguments.device)
        runs = {"rsto": steppers.ours(*given, rsto.Stiefel())}
        runs["geoopt"] = steppers.with_geoopt(*given, steppers.geoopt.Stiefel(canonical=False))
        if steppers.HAS_POGO:
            runs["POGO"] = steppers.with_pogo(points[:, None], gradients[:, None])
        packed = steppers.packed_peers(shape, *given) if shape.count > 1 else {}
        more = {name: steppers.ours(*given, rsto.Stiefel(), name) for name in others}
        times = race({**runs, **packed, **more, "AdamW": _adamw(*given)}, arguments, patience=3)
        cells = {name: f"{times[name]:,.0f} ({run.violation():.0e})" for name, run in runs.items()}
        ours = times["rsto"]
        yield [
            shape,
            *(cells.get(name, "") for name in ("rsto", "geoopt", "POGO")),
            f"{min(times[name] for name in runs if name != 'rsto') / ours:.1f}×",
            f"{min(map(times.__getitem__, packed)) / ours:.1f}×" if packed else "",
            f"{ours / times['AdamW']:.2f}",
            *(f"{times[name] / ours:.2f}" for name in others),
        ]


def subproblem(arguments: argparse.Namespace) -> Iterator[Row]:
    """tangent_prox from a cold start, in microseconds, beside the same without its kernel."""
    yield ["matrices", "penalty", "kernel", "eager", "speed-up", "largest difference"]
    for shape in _QUICK if arguments.quick else [Shape(256, 784, 10), Shape(1, 784, 10)]:
        x, v = steppers.problem(shape, arguments.device)
        for penalty in rsto.L1(shape.rows**-0.5), rsto.L21((shape.columns / shape.rows) ** 0.5):
            solve = partial(rsto.tangent_prox, x, v, 0.1, penalty)
            eager = mock.patch.object(kernels, "runs_triton", lambda device: False)(solve)
            runs = {"kernel": Stepper(solve, list), "eager": Stepper(eager, list)}
            fast, slow = race(runs, arguments).values()
            gap = (solve().direction - eager().direction).abs().max()
            cells = f"{fast:,.0f}", f"{slow:,.0f}", f"{slow / fast:.1f}×", f"{gap:.0e}"
            yield [shape, type(penalty).__name__, *cells]

"""Each method's optimizer step on given gradients, ready to be timed."""

import importlib.util
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

import rsto_torch as rsto
from benchmarks.harness.timing import now
from rsto_torch._geoopt import geoopt
from rsto_torch.manifolds._space import Move, Route
from rsto_torch.manifolds.stiefel import StiefelSpace

LR, MOMENTUM = 1e-3, 0.9
HAS_POGO = importlib.util.find_spec("pogo") is not None


class Shape(NamedTuple):
    """``count`` parameters of ``rows`` x ``columns``."""

    count: int
    rows: int
    columns: int
    spd: bool = False

    def __str__(self) -> str:
        return f"{'SPD, ' * self.spd}{self.count} of {self.rows}×{self.columns}"


@dataclass
class Stepper:
    """``excluded`` adds up the seconds spent in closures, which are not the optimizer's."""

    step: Callable[[], object]
    points: Callable[[], list[Tensor]]
    optimizer: Any = None
    excluded: float = 0.0

    def violation(self) -> float:
        """The largest |XᵀX - I|, computed in float64."""
        x = torch.cat([p.detach().reshape(-1, *p.shape[-2:]) for p in self.points()]).cpu().double()
        x = x.mT if x.shape[1] < x.shape[2] else x
        return torch.linalg.matrix_norm(x.mT @ x - torch.eye(x.shape[2])).max().item()


def problem(shape: Shape, device: torch.device) -> tuple[Tensor, Tensor]:
    """Stacked float32 points, and gradients whose columns have about unit length."""
    torch.manual_seed(0)
    points = (rsto.SPD() if shape.spd else rsto.Stiefel()).random(*shape[:3]).detach()
    gradients = torch.randn(shape[:3]) / shape.rows**0.5
    if shape.spd:  # an indefinite gradient, step after step, would send the points to infinity
        gradients = gradients @ gradients.mT
    return points.to(device), gradients.to(device)


def given_as(make: Callable[[Tensor], Tensor], points: Any, gradients: Any) -> list[Tensor]:
    """Parameters that have these values and gradients."""
    params = [make(point.clone(memory_format=torch.contiguous_format)) for point in points]
    for parameter, gradient in zip(params, gradients, strict=True):
        parameter.grad = gradient.clone(memory_format=torch.contiguous_format)
    return params


def ours(
    points: Tensor, gradients: Tensor, manifold: Any, method: str = "RSGD", **options: Any
) -> Stepper:
    """One of our optimizers. A two-gradient method's closure hands over the given gradients."""
    params = given_as(lambda x: rsto.ManifoldParameter(x, manifold), points, gradients)
    given, options = [p.grad for p in params], {"lr": LR, **options}

    def closure() -> None:
        start = now(points.device)
        for parameter, gradient in zip(params, given, strict=True):
            parameter.grad = gradient
        stepper.excluded += now(points.device) - start

    if method == "RSGD":
        options["momentum"] = MOMENTUM
    elif method in ("RSVRG", "RSPIDER"):
        options.update(period=10**9, full_closure=closure)
    optimizer = getattr(rsto, method)(params, **options)
    paired = method in ("RSRM", "RSVRG", "RSPIDER")
    stepper = Stepper(
        lambda: optimizer.step(closure if paired else None), lambda: params, optimizer
    )
    return stepper


def on_pca(method: str, size: int, device: torch.device) -> Stepper:
    """A method with its defaults on real gradients, so that lr="auto" has something to measure."""
    torch.manual_seed(0)
    data = (torch.randn(2000, size) / torch.arange(1, size + 1).sqrt()).to(device)
    start, batches = rsto.Stiefel().random(size, 10).detach().to(device), data.split(20)
    turns = itertools.cycle(batches)

    def closure(batch: Tensor) -> None:
        began, point = now(device), weight.detach()
        weight.grad = batch.T @ (batch @ point) * (-2 / len(batch))
        stepper.excluded += now(device) - began

    def step() -> None:
        batch = next(turns)
        optimizer.step(lambda: closure(batch))

    if method == "geoopt":
        weight = geoopt.ManifoldParameter(start, geoopt.Stiefel(canonical=False))
        optimizer = geoopt.optim.RiemannianSGD([weight], LR, momentum=MOMENTUM)
    else:
        weight = rsto.StiefelParameter(start)
        options = {"period": len(batches), "full_closure": lambda: closure(data)}
        options |= {"prox": rsto.L1(0.005)} if method == "RProxSPB" else {}
        optimizer = getattr(rsto, method)([weight], **({} if method == "RSRM" else options))
    stepper = Stepper(step, lambda: [weight], optimizer)
    return stepper


def with_geoopt(points: Any, gradients: Any, manifold: Any) -> Stepper:
    """geoopt's RiemannianSGD."""
    params = given_as(lambda x: geoopt.ManifoldParameter(x, manifold), points, gradients)
    return Stepper(geoopt.optim.RiemannianSGD(params, LR, momentum=MOMENTUM).step, lambda: params)


def with_pogo(points: Tensor, gradients: Tensor) -> Stepper:
    """POGO, on (parameters, matrices, rows, columns), transposed to the layout that it prefers."""
    from pogo import POGO, base

    params = given_as(nn.Parameter, points.mT, gradients.mT)
    return Stepper(POGO(params, base.SGD(momentum=MOMENTUM), LR).step, lambda: params)


def with_parametrization(points: Tensor, gradients: Tensor) -> Stepper:
    """torch's orthogonal parametrization: its forward and backward pass, and SGD."""
    holders = nn.ModuleList(nn.Module() for _ in points)
    for holder, point in zip(holders, points, strict=True):
        holder.weight = nn.Parameter(point.clone())
        nn.utils.parametrizations.orthogonal(holder)
    optimizer = torch.optim.SGD(holders.parameters(), LR, momentum=MOMENTUM)
    given = list(gradients)

    def step() -> None:
        optimizer.zero_grad()
        torch.autograd.backward([holder.weight for holder in holders], given)
        optimizer.step()

    return Stepper(step, lambda: [holder.weight for holder in holders])


def floor(points: Tensor, gradients: Tensor) -> Stepper:
    """Four batched products: as many as a projection and a retraction need."""

    def step() -> None:
        for _ in range(2):
            torch.bmm(points, torch.bmm(points.mT, gradients))

    return Stepper(step, lambda: [points])


def kernel(points: Tensor, gradients: Tensor, compiled: bool) -> Stepper:
    """The arithmetic of our step alone: one projection, one retraction and one read."""
    momentum = gradients.clone()

    def arithmetic(x: Tensor, gradient: Tensor, buffer: Tensor) -> Move:
        space = StiefelSpace(x, ("qr", "projection"))
        return space.retract(space.gradient_plus(gradient, buffer, MOMENTUM), -LR, Route.FAST)

    run = torch.compile(arithmetic, dynamic=False) if compiled else arithmetic
    step = torch.no_grad()(lambda: run(points, gradients, momentum).error.max().item())
    return Stepper(step, lambda: [points])


def peers(shape: Shape, points: Tensor, gradients: Tensor) -> dict[str, Stepper]:
    """Every peer that has this geometry, with one parameter for each matrix."""
    if shape.spd:
        return {"geoopt": with_geoopt(points, gradients, geoopt.SymmetricPositiveDefinite())}
    return {
        "geoopt": with_geoopt(points, gradients, geoopt.Stiefel(canonical=False)),
        "geoopt's default": with_geoopt(points, gradients, geoopt.Stiefel()),
        **({"POGO": with_pogo(points[:, None], gradients[:, None])} if HAS_POGO else {}),
        "parametrization": with_parametrization(points, gradients),
    }


def packed_peers(shape: Shape, points: Tensor, gradients: Tensor) -> dict[str, Stepper]:
    """The peers that can take all matrices as one parameter, for a model written that way."""
    manifold = geoopt.SymmetricPositiveDefinite() if shape.spd else geoopt.Stiefel(canonical=False)
    packed = {"geoopt, packed": with_geoopt([points], [gradients], manifold)}
    if HAS_POGO and not shape.spd:
        packed["POGO, packed"] = with_pogo(points[None], gradients[None])
    return packed

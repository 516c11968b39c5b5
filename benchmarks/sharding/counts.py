"""The models, and the counts of one step of each."""

import importlib
import importlib.util
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

import rsto_torch as rsto
from benchmarks.sharding.meter import Meter, held_bytes


class Counts(NamedTuple):
    """One rank's counts, in bytes but for the first. ``peak`` includes gradients and ``kept``."""

    collectives: int
    sent: int
    kept: int
    peak: int


def count(model: nn.Module, method: Callable[..., Any]) -> Counts:
    """Shard a model, and count its optimizer's second step."""
    fully_shard(model, mesh=init_device_mesh("cpu", (dist.get_world_size(),)))
    params = list(model.parameters())
    for p in params:
        p.grad = torch.empty_like(p)
        p.grad.to_local().normal_()
    optimizer = method(params, lr=1e-3)
    for _ in range(2):
        with Meter() as meter:
            optimizer.step()
    kept = held_bytes([*params, *(t for state in optimizer.state.values() for t in state.values())])
    return Counts(len(meter.collectives), meter.sent, kept, kept + held_bytes(params) + meter.peak)


def layers(number: int, rows: int, columns: int, manifold: Any) -> nn.Module:
    """So many constrained weights of one shape."""
    torch.manual_seed(0)
    model = nn.Sequential(*(nn.Linear(columns, rows, bias=False) for _ in range(number)))
    return rsto.constrain(model, "*.weight", manifold, pretrained=False)


def transformer(manifold: Any, depth: int = 32) -> nn.Module:
    """The weights of a decoder with 6.7 billion parameters, on the meta device."""
    width, hidden, words = 4096, 11008, 32000

    def block() -> nn.Module:
        shapes = [(width, width)] * 4 + [(width, hidden)] * 2 + [(hidden, width)]
        matrices = nn.Sequential(*(nn.Linear(*shape, bias=False) for shape in shapes))
        if manifold is not None:
            rsto.constrain(matrices, "*.weight", manifold)
        return nn.Sequential(matrices, nn.RMSNorm(width), nn.RMSNorm(width))

    with torch.device("meta"):
        ends = nn.Embedding(words, width), nn.RMSNorm(width), nn.Linear(width, words, bias=False)
        return nn.Sequential(*ends, *(block() for _ in range(depth)))


def _dion(params: list[Any], lr: float) -> Any:
    """Microsoft's sharded Muon on the blocks' matrices. Its AdamW for the rest sends nothing."""
    torch.compiler.set_stance("force_eager")
    hidden = [p for p in params[3:] if p.ndim == 2]
    return importlib.import_module("dion").Muon(hidden, hidden[0].device_mesh, lr)


#: The arguments of `layers`, by the name of a row.
SMALL = {
    "4 tall, 1024 × 32": (4, 1024, 32, rsto.Stiefel()),
    "4 tall, 8192 × 32": (4, 8192, 32, rsto.Stiefel()),
    "16 tall, 8192 × 32": (16, 8192, 32, rsto.Stiefel()),
    "4 square, 256 × 256": (4, 256, 256, rsto.Stiefel()),
    "16 square, 256 × 256": (16, 256, 256, rsto.Stiefel()),
    "4 with unit rows, 1024 × 256": (4, 1024, 256, rsto.Sphere()),
    "4 with unit columns, 1024 × 256": (4, 1024, 256, rsto.Sphere(0)),
}
#: The manifold of the blocks' matrices, and the optimizer.
LARGE: dict[str, tuple[Any, Any]] = {
    "`Sphere()`, Adam": (rsto.Sphere(), rsto.RiemannianAdam),
    '`Sphere(None, "learn")`, Muon': (rsto.Sphere(None, "learn"), rsto.RiemannianMuon),
    "`Stiefel()`, Adam": (rsto.Stiefel(), rsto.RiemannianAdam),
    "`Stiefel()`, Muon": (rsto.Stiefel(), rsto.RiemannianMuon),
}
if importlib.util.find_spec("dion"):
    LARGE["plain, dion's Muon"] = None, _dion

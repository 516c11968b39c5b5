"""A collection of weights that is stepped with or without shards."""

import functools

import geoopt
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.tensor import DTensor, Shard, distribute_tensor

import rsto_torch as rsto
from tests.optim.distributed.checks.common import weights
from tests.optim.kit import assert_same, build


@functools.cache
def mesh(*shape):
    names = ("outer", "inner")[: len(shape) or 1]
    return init_device_mesh("cpu", shape or (dist.get_world_size(),), mesh_dim_names=names)


def local(tensor):
    return tensor.detach().to_local() if isinstance(tensor, DTensor) else tensor.detach()


def like(parameter, whole):
    """A tensor that every rank has, sharded as a parameter is."""
    if not isinstance(parameter, DTensor):
        return whole
    spread = parameter.device_mesh, parameter.placements
    return distribute_tensor(whole, *spread, src_data_rank=None)


# The shape, the manifold and the sharded dimension. Three ranks leave some shards empty.
PENALISABLE = {
    "tall": ((7, 3), rsto.Stiefel(), 0),
    "tall too": ((7, 3), rsto.Stiefel(), 0),
    "short": ((4, 2), rsto.Stiefel(), 0),
    "long rows": ((2, 4), rsto.Stiefel(), 1),
    "wide": ((2, 5), rsto.Stiefel(), 0),
    "square": ((4, 4), rsto.Stiefel(), 0),
    "square too": ((4, 4), rsto.Stiefel(), 0),
    "batch": ((2, 4, 2), rsto.Stiefel(), 0),
    "rows": ((4, 3), rsto.Sphere(), 0),
    "columns": ((4, 3), rsto.Sphere(0, None), 0),
    "plain": ((4, 3), None, 0),
    "bias": ((1,), None, 0),
}
CURVED = {
    "spd": ((4, 4), rsto.SPD(), 0),
    "subspace": ((4, 2), rsto.Grassmann(transport="parallel"), 0),
    "ball": ((4, 3), geoopt.PoincareBall(), 0),
}
RARE = {
    **{name: ((7, 3), rsto.Stiefel(name), 0) for name in ("polar", "cayley", "exp")},
    "spectral": ((5, 3), rsto.SpectralBall(0.5), 0),
    "rotation": ((3, 3), rsto.Rotation(), 0),
    "spds": ((2, 3, 3), rsto.SPD("exp"), 0),
    "canonical": ((5, 2), geoopt.Stiefel(), 0),
    "unit": ((2, 4), geoopt.Sphere(), 1),
    "hyperboloid": ((2, 4), geoopt.Lorentz(), 1),
    "all": ((4, 5), rsto.Sphere(None, 2.0), 0),
    "inner": ((4, 2, 3), rsto.Sphere(-1), 0),
    "outer": ((4, 2, 3), rsto.Sphere((0, 2)), 0),
    "uneven batch": ((2, 2, 3, 2), rsto.Stiefel(), 1),
}
USUAL = PENALISABLE | CURVED


class Zoo(nn.Module):
    """Each entry has a loss of its own, so that a shard's gradient needs no communication."""

    def __init__(self, kinds, place=None, dtype=torch.float64):
        super().__init__()
        torch.manual_seed(0)
        self.phases = []
        for name, (shape, manifold, dim) in kinds.items():
            start = 0.2 * torch.randn(shape, dtype=dtype)
            if isinstance(manifold, rsto.SPD):
                start = start @ start.mT + torch.eye(shape[-1])
            self.register_parameter(name, nn.Parameter(start))
            if manifold is not None:
                rsto.constrain(self, name, manifold, pretrained=False)
            if place is not None:
                data = getattr(self, name).detach()
                shards = distribute_tensor(data, *place(dim), src_data_rank=None)
                self.register_parameter(name, nn.Parameter(shards))
            phases = torch.randn(shape) + 0.3 * torch.randn(3, *shape)
            self.phases.append([local(like(getattr(self, name), p)).to(dtype) for p in phases])

    def backward(self, batches):
        """Returns a loss whose mean over the ranks is the whole one, if no shard is replicated."""
        loss = 0
        for p, phases in zip(self.parameters(), self.phases, strict=True):
            angles = torch.stack([local(p) + phases[batch] for batch in batches])
            gradient, sharded = angles.sin().mean(0), isinstance(p, DTensor)
            if sharded:
                spread, shape = (p.device_mesh, p.placements), p.shape
                gradient = DTensor.from_local(gradient, *spread, shape=shape, stride=p.stride())
            p.grad = gradient if p.requires_grad else None
            loss -= angles.cos().mean(0).sum().real * (dist.get_world_size() if sharded else 1)
        return loss


def by_dim(dim):
    return mesh(), [Shard(dim)]


class Run:
    """A `Zoo` and an optimizer. The step count picks the batch."""

    def __init__(self, name, kinds=USUAL, place=by_dim, dtype=torch.float64, **options):
        self.model = Zoo(kinds, place, dtype)
        full = functools.partial(self.model.backward, range(3))
        self.optimizer = build(name, self.model.parameters(), full, model=self.model, **options)

    def closure(self):
        return self.model.backward([self.optimizer.steps % 3])

    def train(self, steps):
        for _ in range(steps):
            self.optimizer.step(self.closure)
        return self


def assert_close(run, other, tolerance=1e-10):
    """Collective, if either is sharded."""
    names = [name for name, _ in run.model.named_parameters()]
    assert_same(*(dict(zip(names, weights(r.model), strict=True)) for r in (run, other)), tolerance)


def compare(name, kinds=USUAL, place=by_dim, steps=6, tolerance=1e-10, **options):
    """Check a sharded run against one process, and return it."""
    run, alone = (Run(name, kinds, way, **options).train(steps) for way in (place, None))
    assert run.optimizer.steps == steps
    assert_close(run, alone, tolerance)
    return run


# An optimizer's name in the kit, its weights and its options.
CASES = {
    "sgd": ("RSGD", USUAL | RARE, {"max_grad_norm": 1.0}),
    "adam": ("RiemannianAdam", USUAL | RARE, {"stabilize": 2}),
    "rasa": ("RASA", USUAL | RARE, {}),
    "muon": ("RiemannianMuon", USUAL, {}),
    "prox": ("RProxSGD", PENALISABLE, {"prox": rsto.L1(0.3), "precondition": "adam"}),
    "one_pass": ("one_pass", USUAL, {"precondition": "angular"}),
    "rsrm": ("RSRM", USUAL, {"lr": "auto", "precondition": "muon", "betas": (0.5, 0.9)}),
    "svrg": ("RSVRG", USUAL, {"lr": "auto"}),
    "centroid": ("RSVRG", USUAL, {"snapshot": "centroid", "sgd_first_period": True}),
    "random": ("RSVRG", CURVED, {"snapshot": "random"}),
    "spider": ("RSPIDER", USUAL, {"normalize": True, "restart_ratio": 0.5, "batch_scale": 1.0}),
    "spb": ("RProxSPB", PENALISABLE, {"lr": "auto", "prox": rsto.L1(0.1)}),
    "sparse_adam": ("SparseRiemannianAdam", USUAL, {}),
    "sparse_sgd": ("SparseRiemannianSGD", CURVED, {}),
    "stateless": ("RSGD", CURVED, {"momentum": 0.0}),
}

"""The methods compared. Each puts its constraint on a model's weights and builds an optimizer."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.overrides import TorchFunctionMode

import rsto_torch as rsto
from benchmarks.networks.task import Frame, holders
from benchmarks.networks.tasks import ORDINARY
from rsto_torch._geoopt import geoopt
from rsto_torch._precision import multiplies_bfloat16
from rsto_torch.optim._recipe.choices import choose
from rsto_torch.optim._recipe.weights import Network

#: Ours also run at a third and at three times their default steps, on a part of the length.
OFF_DEFAULT = ({"scale": 1 / 3, "length": 0.25}, {"scale": 3.0, "length": 0.5})

#: And they run with the length given: under the same constraint, and with its size learnt.
FOR_LENGTH = ({"total_steps": True}, {"total_steps": True, "size": "learn"})

_BETAS = (0.9, 0.99)  # nanoGPT's


@dataclass(frozen=True)
class Method:
    """One row of the tables."""

    label: str
    #: Called with the model and its settings; also with the refresh, if the method has one.
    build: Callable[..., Optimizer]
    #: "peer", "unconstrained", "ours" (which is never tuned), or "extra" (run on request only).
    role: str
    #: Where the search begins: the step of the constrained weights, and that of the others.
    #: It may go on with the weight decay, and 1 minus the momentum.
    start: tuple[float, ...] | None = None
    #: Batch gradients a step.
    passes: int = 1
    refreshes: bool = False
    takes_length: bool = False


def groups(model: nn.Module, lr: float, adam_lr: float) -> list[dict[str, Any]]:
    """Return one parameter group for the constrained weights and one for the other trained ones."""
    held = [p for holder in holders(model) for p in holder.parameters()]
    known = set(held)
    others = [p for p in model.parameters() if p.requires_grad and p not in known]
    return [{"params": held, "lr": lr}, {"params": others, "lr": adam_lr}]


def constrained(model: nn.Module, size: Any = 1.0) -> nn.Module:
    """Put every weight on our manifold for it, with this scale or radius."""
    for holder in holders(model):
        manifold = rsto.Stiefel(scale=size) if isinstance(holder, Frame) else rsto.Sphere(-1, size)
        rsto.constrain(holder, "weight", manifold)
    return model


def _geoopt(name: str, model: nn.Module, lr: float, adam_lr: float, **options: Any) -> Optimizer:
    for holder in holders(model):
        manifold = geoopt.Stiefel(canonical=False) if isinstance(holder, Frame) else geoopt.Sphere()
        holder.weight = geoopt.ManifoldParameter(holder.weight.data, manifold)
    return getattr(geoopt.optim, name)(groups(model, lr, adam_lr), lr=lr, **options)


def _adamw(model: nn.Module, lr: float, adam_lr: float) -> Optimizer:
    return torch.optim.AdamW(groups(model, lr, adam_lr), fused=True)


def _adamw_in_full(model: nn.Module, decay: float, forgetting: float, **steps: float) -> Optimizer:
    held, others = groups(model, **steps)
    held.update(weight_decay=decay, betas=(1 - forgetting, _BETAS[1]))
    return torch.optim.AdamW([held, others], betas=_BETAS, weight_decay=0.0, fused=True)


def _parametrized(model: nn.Module, **steps: float) -> Optimizer:
    for holder in holders(model):
        nn.utils.parametrizations.orthogonal(holder)
    optimizer = _adamw(model, **steps)
    # torch reads an oblong weight's signs from a diagonal of ±1. Any decay rounds them to zero.
    if any(len(set(holder.weight.shape)) > 1 for holder in holders(model)):
        optimizer.param_groups[0]["weight_decay"] = 0.0
    return optimizer


def _renormalized(model: nn.Module, lr: float, adam_lr: float) -> Optimizer:
    @torch.no_grad()
    def renormalize(*_: Any) -> None:
        for holder in held:
            if isinstance(holder, Frame):
                q, r = torch.linalg.qr(holder.weight)
                holder.weight.copy_(q * r.diagonal().sign())
            else:
                holder.weight.div_(holder.weight.norm(dim=1, keepdim=True))

    held, optimizer = holders(model), torch.optim.Adam(groups(model, lr, adam_lr), fused=True)
    optimizer.register_step_post_hook(renormalize)
    return optimizer


class _KeepsFloat32(TorchFunctionMode):
    """Muon iterates in bfloat16, which a CPU without such units does twenty times as slowly."""

    def __torch_function__(self, function: Any, types: Any, args: Any, kwargs: Any = None) -> Any:
        return (Tensor.clone if function is Tensor.bfloat16 else function)(*args, **(kwargs or {}))


class MuonAndAdamW(Optimizer):
    """torch's Muon on the weights that others constrain, and AdamW on the rest.

    With ``split``, the query, key and value parts of a fused weight are matrices of their own.
    """

    def __init__(
        self, model: nn.Module, lr: float, adam_lr: float, split: bool = False, **tuned: float
    ) -> None:
        held, others = groups(model, lr, adam_lr)
        fused = [p for name, p in model.named_parameters() if split and ".heads." in name]
        self._thirds = {p: p.detach().chunk(3) for p in fused}
        held["params"] = [part for p in held["params"] for part in self._thirds.get(p, [p])]
        if tuned:
            held.update(weight_decay=tuned["decay"], momentum=1 - tuned["forgetting"])
            others.update(weight_decay=0.0, betas=_BETAS)
        self._parts = torch.optim.Muon([held]), torch.optim.AdamW([others], fused=True)
        super().__init__([held, others], {})  # the same dicts, so a schedule reaches both

    def step(self, closure: Callable[[], Tensor]) -> Tensor:
        loss = closure()
        for weight, parts in self._thirds.items():
            for part, gradient in zip(parts, weight.grad.chunk(3), strict=True):
                part.grad = gradient
            weight.grad = None
        with contextlib.nullcontext() if multiplies_bfloat16(loss.device) else _KeepsFloat32():
            self._parts[0].step()
        self._parts[1].step()
        return loss


def _scaled(kind: Any, model: nn.Module, scale: float = 1, **options: Any) -> Optimizer:
    network = Network([{"params": model.parameters()}], model)
    lr, adam_lr, *_ = choose(network, options.get("total_steps"), finetune=False)
    scaled = {"lr": scale * lr, "adam_lr": scale * adam_lr} if scale != 1 else {}
    return kind.for_model(model, **scaled, **options)


def _for_model(kind: Any, model: nn.Module, size: Any = 1.0, **options: Any) -> Optimizer:
    return _scaled(kind, constrained(model, size), **options)


def _hidden(kind: Any, model: nn.Module, **options: Any) -> Optimizer:
    return _scaled(kind, rsto.constrain_hidden(model), **options)


def _by_groups(kind: Any, model: nn.Module, lr: float, adam_lr: float, **options: Any) -> Optimizer:
    return kind(groups(constrained(model), lr, adam_lr), lr, **options)


def _sparse_sgd(model: nn.Module, lr: float, adam_lr: float, prox: rsto.Penalty) -> Optimizer:
    held, others = groups(constrained(model), lr, adam_lr)
    return rsto.RProxSGD([held | {"prox": prox}, others], lr, momentum=0.9, precondition="adam")


_muon = partial(_by_groups, rsto.RiemannianMuon, euclidean_scale=1.0)
_rsrm = partial(_for_model, rsto.RSRM)

METHODS = {
    "geoopt-adam": Method("geoopt's Adam", partial(_geoopt, "RiemannianAdam"), "peer", (0.1, 0.01)),
    "parametrized": Method("`orthogonal` + AdamW", _parametrized, "peer", (0.003, 0.01)),
    "renormalized": Method("Adam, renormalised", _renormalized, "peer", (0.003, 0.01)),
    "torch-muon": Method("Muon, unconstrained", MuonAndAdamW, "unconstrained", (0.01, 0.01)),
    "adamw": Method("AdamW, unconstrained", _adamw, "unconstrained", (0.003, 0.01)),
    "tuned-muon": Method("Muon", MuonAndAdamW, "rival", (0.02, 0.006, 0.1, 0.1)),
    "split-muon": Method(
        "Muon, split", partial(MuonAndAdamW, split=True), "rival", (0.02, 0.006, 0.1, 0.1)
    ),
    "tuned-adamw": Method("AdamW", _adamw_in_full, "rival", (0.002, 0.006, 0.1, 0.1)),
    **{
        f"hidden{name}": Method(
            label, partial(_hidden, kind, **options), "hidden", None, *more, True
        )
        for name, label, kind, options, *more in (
            ("", "RiemannianMuon", rsto.RiemannianMuon, {}, 1, False),
            ("-soap", 'the same, "soap"', rsto.RiemannianMuon, {"precondition": "soap"}, 1, False),
            ("-RSRM", "RSRM", rsto.RSRM, {}, 2, False),
            ("-RSVRG", "RSVRG", rsto.RSVRG, {}, 2, True),
            ("-RSPIDER", "RSPIDER", rsto.RSPIDER, {}, 2, True),
        )
    },
    "RSRM": Method("RSRM", _rsrm, "ours", passes=2),
    "one-pass": Method("RSRM, one pass", partial(_rsrm, one_pass=True), "ours"),
    **{
        name: Method(name, partial(_for_model, getattr(rsto, name)), role, None, 2, True)
        for name, role in (("RSVRG", "ours"), ("RSPIDER", "ours"), ("RProxSPB", "sparse"))
    },
    "prox": Method("RProxSGD", _sparse_sgd, "sparse", (0.03, 0.01)),
    **{
        f"{kind.__name__}-whole": Method(
            f"{kind.__name__}, correction=1",
            partial(_for_model, kind, correction=1.0),
            *("extra", (0.03, 0.03), 2, True),
        )
        for kind in (rsto.RSVRG, rsto.RSPIDER)
    },
    "muon": Method("RiemannianMuon", _muon, "extra", (0.03, 0.01)),
}


def methods_of(task: str) -> list[str]:
    """Return the names of the methods that run on a task by default."""
    if task == "small":
        return ["geoopt-adam", "renormalized", "muon", "RSVRG-whole", "RSPIDER-whole"]
    if task in ORDINARY:
        names = [name for name, method in METHODS.items() if method.role in ("rival", "hidden")]
        names.remove("split-muon")  # run on request
        return [name for name in names if task == "small-gpt" or METHODS[name].passes == 1]
    roles = ("sparse",) if task == "sparse" else ("peer", "unconstrained", "ours")
    # It keeps no unit rows, and on a 3072 x 8 adapter one of its steps takes seconds.
    lacking = ["parametrized"] * (task in ("transformer", "autoencoder", "adapters"))
    return [name for name, m in METHODS.items() if m.role in roles and name not in lacking]

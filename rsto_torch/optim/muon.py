"""For a whole network: orthogonalised momentum on weights of a fixed norm, else Adam."""

import warnings
from collections.abc import Iterator
from itertools import compress
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from rsto_torch.manifolds._space import Geometry, Space
from rsto_torch.optim._chunks.schema import Method
from rsto_torch.optim._groups.checks import manifold_in
from rsto_torch.optim._groups.options import check
from rsto_torch.optim._network_steps import CORRECTION, MOMENTUM, SQUARES_DECAY, for_length
from rsto_torch.optim._networks import ForModel
from rsto_torch.optim.base import RiemannianOptimizer
from rsto_torch.optim.estimators import Estimator
from rsto_torch.optim.estimators.recursive import SteadyMomentum
from rsto_torch.optim.rules import RULES, Rule, rule_of
from rsto_torch.optim.rules.orthogonal import Turning
from rsto_torch.optim.rules.soap import Soap

_PLAIN, _TURNING = Estimator(), Turning()
# The estimator has the momentum, and ``betas`` are those of the plain weights.
_WITHOUT_MOMENTUM: dict[Any, Rule] = {"muon": _TURNING, "soap": Soap(averages=False)}


def _listed(params: Any, weight_decay: float) -> Any:
    """Parameters or groups that can be read twice. Bare vectors get a group without decay."""
    if isinstance(params, Tensor | set):  # torch explains why these are refused
        return params
    given = list(params)
    for group in given:
        if isinstance(group, dict) and isinstance(group.get("params"), Iterator):
            group["params"] = list(group["params"])
    if not weight_decay or any(isinstance(each, dict) for each in given):
        return given
    vectors = [any(p.ndim < 2 for p in _tensors([each])) for each in given]
    matrices = {"params": [each for each, vector in zip(given, vectors, strict=True) if not vector]}
    groups = [matrices, {"params": list(compress(given, vectors)), "weight_decay": 0.0}]
    return list(compress(groups, (not all(vectors), any(vectors))))


def _tensors(given: Any) -> list[Tensor]:
    """Those in parameters, named parameters or groups."""
    if isinstance(given, dict | list | tuple):
        parts = [given.get("params")] if isinstance(given, dict) else given
        return [tensor for part in parts for tensor in _tensors(part)]
    return [given] if isinstance(given, Tensor) else []


def _report_coupled_decay(params: Any, weight_decay: float) -> None:
    for group in (each if isinstance(each, dict) else {"params": each} for each in params):
        plain = any(manifold_in(group, p) is None for p in _tensors(group))
        if (
            plain
            and group.get("weight_decay", weight_decay)
            and "decoupled_weight_decay" not in group
        ):
            return warnings.warn(
                "RiemannianMuon adds weight_decay to the gradient, as torch's Adam does, which "
                "shrinks plain weights far more than AdamW's decay. Pass "
                "decoupled_weight_decay=True for AdamW's, or False to keep this one.",
                stacklevel=3,
            )


class RiemannianMuon(ForModel, RiemannianOptimizer):
    """Muon for constrained weights. It takes ``model.parameters()`` and needs no closure.

    Orthonormal parameters and those on spheres follow Muon's idea (Jordan et al.) with one-pass
    recursive momentum. On a `Sphere` the polar factor is scaled to the weight's norm.

        d = (1 - momentum) * g + momentum * (T(d) + correction * (g - T(g_prev)))
        x = Retr(-lr * Project(polar factor of d))

    All others follow Adam. Other keywords are those of `RSGD`.

    The moves do not shrink with the gradient, so decay ``lr`` with a scheduler. Give
    ``total_steps``, and it makes the choices of `for_model` from the parameters alone. Without it,
    the defaults suit short runs from scratch.

    Args:
        params: Parameters, or groups of them.
        lr: About the angle, in radians, by which each step turns a matrix. By default 0.03.
        total_steps: Choose the steps and the decays for a run of this length, under a linear
            decay to zero. Weight decay is then decoupled, and unless you give groups, it spares
            biases and norms.
        momentum: The weight of the last estimate. By default 0.9.
        correction: The weight of the change from the last batch's gradient. By default 0.1.
        euclidean_scale: Adam's step is ``lr * euclidean_scale``. By default 0.3.
        betas: Adam's decays. By default 0.9 and 0.999.
        eps: Keeps Adam's divisor from zero.
        orthogonalize: If False, constrained weights follow ``precondition="angular"`` instead.
        precondition: ``"soap"``, or another rule to take the polar factor's place.
        decoupled_weight_decay: Whether plain weights decay as in AdamW. If they do not, and this is
            left out, a decay gets a warning.

    Example:
        >>> model = rsto.constrain(torch.nn.Linear(5, 3), "weight", rsto.Stiefel())
        >>> optimizer = rsto.RiemannianMuon(model.parameters())
        >>> model(torch.ones(5)).sum().backward()
        >>> optimizer.step()
    """

    _method_name, _takes_any_rule = "RiemannianMuon", False
    estimator = SteadyMomentum()

    def __init__(
        self,
        params: ParamsT,
        lr: float | None = None,
        *,
        total_steps: int | None = None,
        momentum: float | None = None,
        correction: float | None = None,
        euclidean_scale: float | None = None,
        betas: tuple[float, float] | None = None,
        eps: float = 1e-8,
        orthogonalize: bool = True,
        precondition: str | Rule | None = None,
        weight_decay: float = 0.0,
        decoupled_weight_decay: bool | None = None,
        max_grad_norm: float | None = None,
        on_nonfinite: str = "raise",
        model: torch.nn.Module | None = None,
        **options: Any,
    ) -> None:
        check(total_steps=total_steps)
        usual: dict[str, Any] = dict(lr=0.03, momentum=0.9, correction=0.1, euclidean_scale=0.3)
        usual.update(betas=(0.9, 0.999))
        if total_steps is not None:
            params = _listed(params, weight_decay)
            usual["lr"], adam_lr = for_length(_tensors(params), total_steps)
            usual.update(self._for_length({}), euclidean_scale=adam_lr / usual["lr"])
        elif decoupled_weight_decay is None and not isinstance(params, Tensor):
            _report_coupled_decay(params := _listed(params, 0.0), weight_decay)
        usual["decoupled_weight_decay"] = total_steps is not None
        given = lr, momentum, correction, euclidean_scale, betas, decoupled_weight_decay
        defaults = usual | {k: v for k, v in zip(usual, given, strict=True) if v is not None}
        defaults.update(eps=eps, orthogonalize=orthogonalize)
        if precondition is not None:
            defaults.update(precondition=precondition)
        defaults.update(weight_decay=weight_decay, max_grad_norm=max_grad_norm)
        super().__init__(params, defaults, on_nonfinite=on_nonfinite, model=model, **options)
        self._warn_if_unconstrained()

    def __setstate__(self, state: dict[str, Any]) -> None:
        for options in state["param_groups"]:
            options.setdefault("orthogonalize", True)  # an older pickle lacks this one
        super().__setstate__(state)
        self.defaults.setdefault("orthogonalize", True)

    @classmethod
    def _for_group(cls, name: str, options: dict[str, Any]) -> dict[str, Any]:
        return {"euclidean_scale": 1.0, "orthogonalize": name != "angular"}

    @classmethod
    def _for_length(cls, chosen: dict[str, Any]) -> dict[str, Any]:
        return {"momentum": MOMENTUM, "correction": CORRECTION, "betas": (0.9, SQUARES_DECAY)}

    @classmethod
    def _for_all(cls, constrained: dict[str, Any]) -> dict[str, Any]:
        return {key: value for key, value in constrained.items() if key == "precondition"}

    def _method(self, geometry: Geometry, group: dict[str, Any]) -> Method:
        if geometry.space is Space:
            return Method(_PLAIN, RULES["adam"])
        if not group["orthogonalize"]:
            return Method(_PLAIN, self.rule or RULES["angular"])
        if geometry.space.fixes_norm:
            if (chosen := group.get("precondition")) is None:
                return Method(self.estimator, self.rule or _TURNING)
            return Method(self.estimator, _WITHOUT_MOMENTUM.get(chosen) or rule_of(chosen))
        return Method(_PLAIN, self.rule or RULES["adam"])

    def _step_size(self, geometry: Geometry, count: Any, group: dict[str, Any]) -> Any:
        scale = 1.0 if geometry.space.fixes_norm else group["euclidean_scale"]
        size = super()._step_size(geometry, count, group)
        return size if scale == 1 else size * scale

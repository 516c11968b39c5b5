"""For a whole network: orthogonalised momentum on weights of a fixed norm, else Adam."""

from typing import Any

import torch
from torch.optim.optimizer import ParamsT

from rsto_torch.manifolds._space import Geometry, Space
from rsto_torch.optim._chunks.schema import Method
from rsto_torch.optim._networks import ForModel
from rsto_torch.optim.base import RiemannianOptimizer
from rsto_torch.optim.estimators import Estimator
from rsto_torch.optim.estimators.recursive import SteadyMomentum
from rsto_torch.optim.rules import RULES
from rsto_torch.optim.rules.orthogonal import Turning

_SteadyMomentum = SteadyMomentum  # its name in older pickles
_PLAIN, _TURNING = Estimator(), Turning()


class RiemannianMuon(ForModel, RiemannianOptimizer):
    """Muon for constrained weights. It takes ``model.parameters()`` and needs no closure.

    Orthonormal parameters and those on spheres follow Muon's idea (Jordan et al.) with one-pass
    recursive momentum. On a `Sphere` the polar factor is scaled to the weight's norm.

        d = (1 - momentum) * g + momentum * (T(d) + correction * (g - T(g_prev)))
        x = Retr(-lr * Project(polar factor of d))

    All others follow Adam. Other keywords are those of `RSGD`.

    The moves do not shrink with the gradient, so decay ``lr`` with a scheduler. The defaults were
    chosen on short runs from scratch; `for_model` has those for longer ones and for fine-tuning.

    Args:
        params: Parameters, or groups of them.
        lr: About the angle, in radians, by which each step turns a matrix.
        momentum: The weight of the last estimate.
        correction: The weight of the change from the last batch's gradient.
        euclidean_scale: Adam's step is ``lr * euclidean_scale``.
        betas: Adam's decays.
        eps: Keeps Adam's divisor from zero.
        orthogonalize: If False, constrained weights follow ``precondition="angular"`` instead.

    Example:
        >>> model = rsto.constrain(torch.nn.Linear(5, 3), "weight", rsto.Stiefel())
        >>> optimizer = rsto.RiemannianMuon(model.parameters())
        >>> model(torch.ones(5)).sum().backward()
        >>> optimizer.step()
    """

    _method_name = "RiemannianMuon"
    estimator = SteadyMomentum()

    def __init__(
        self,
        params: ParamsT,
        lr: float = 0.03,
        *,
        momentum: float = 0.9,
        correction: float = 0.1,
        euclidean_scale: float = 0.3,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        orthogonalize: bool = True,
        weight_decay: float = 0.0,
        max_grad_norm: float | None = None,
        on_nonfinite: str = "raise",
        model: torch.nn.Module | None = None,
        **options: Any,
    ) -> None:
        defaults: dict[str, Any] = dict(lr=lr, momentum=momentum, correction=correction)
        defaults.update(euclidean_scale=euclidean_scale, betas=betas, eps=eps)
        defaults.update(orthogonalize=orthogonalize)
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

    def _method(self, geometry: Geometry, group: dict[str, Any]) -> Method:
        if geometry.space is Space:
            return Method(_PLAIN, RULES["adam"])
        if not group["orthogonalize"]:
            return Method(_PLAIN, self.rule or RULES["angular"])
        if geometry.space.fixes_norm:
            return Method(self.estimator, self.rule or _TURNING)
        return Method(_PLAIN, self.rule or RULES["adam"])

    def _step_size(self, geometry: Geometry, count: Any, group: dict[str, Any]) -> Any:
        scale = 1.0 if geometry.space.fixes_norm else group["euclidean_scale"]
        return super()._step_size(geometry, count, group) * scale

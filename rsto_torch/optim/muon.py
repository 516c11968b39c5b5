"""For a whole network: orthogonalised momentum on weights of a fixed norm, else Adam."""

from typing import Any, Self

import torch
from torch.optim.optimizer import ParamsT

from rsto_torch.manifolds._space import Geometry, Space
from rsto_torch.optim._chunks.schema import Method
from rsto_torch.optim._recipe import groups
from rsto_torch.optim._recipe.optimizer import NetworkOptimizer
from rsto_torch.optim._recipe.request import Request
from rsto_torch.optim.estimators import Estimator
from rsto_torch.optim.estimators.recursive import SteadyMomentum
from rsto_torch.optim.rules import RULES, Rule, rule_of
from rsto_torch.optim.rules.orthogonal import ScaledPolar
from rsto_torch.optim.rules.soap import Soap

_PLAIN, _POLAR = Estimator(), ScaledPolar()
# The estimator has the momentum, and ``betas`` are those of the plain weights.
_WITHOUT_MOMENTUM: dict[Any, Rule] = {"muon": _POLAR, "soap": Soap(averages=False)}


class RiemannianMuon(NetworkOptimizer):
    """Muon for constrained weights. It takes a model or its parameters, and needs no closure.

    Orthonormal matrices and those on spheres follow Muon's idea (Jordan et al.) with one-pass
    recursive momentum. On a `Sphere` the polar factor is scaled to the weight's norm.

        d = (1 - momentum) * g + momentum * (T(d) + correction * (g - T(g_prev)))
        x = Retr(-lr * Project(polar factor of d))

    Other constrained weights follow ``precondition="angular"``, and plain ones Adam. Whatever is
    left at None is chosen from the weights and from ``total_steps``. Other keywords are those of
    `RSGD`.

    Args:
        params: A module, whose parameters get the groups of `for_model`. Or parameters, or groups.
        lr: About the angle, in radians, by which each step turns a matrix.
        total_steps: The length of the run. The steps are chosen for it, warm up, and decay
            linearly to zero. Without it, give the optimizer a scheduler that decays.
        finetune: Whether to take steps that are short enough for pretrained weights. By default
            the weights decide.
        momentum: The weight of the last estimate.
        correction: The weight of the change from the last batch's gradient.
        adam_lr: Adam's step.
        euclidean_scale: Adam's step as a multiple of ``lr``, in the place of ``adam_lr``.
        betas: Adam's decays.
        eps: Keeps Adam's divisor from zero.
        orthogonalize: True takes the polar factor for every weight of a fixed norm, also for
            vectors and embeddings. False takes it for none.
        precondition: ``"soap"``, or another rule to take the polar factor's place.
        weight_decay: That of plain weights. Unless you give groups, it spares biases and norms.
        decoupled_weight_decay: Whether it is AdamW's, as by default, or is added to the gradient.
            Given without ``total_steps``, it means torch's decay, which spares no vector.

    Example:
        >>> model = rsto.constrain(torch.nn.Linear(5, 3), "weight", rsto.Stiefel())
        >>> optimizer = rsto.RiemannianMuon(model, total_steps=100)
        >>> model(torch.ones(5)).sum().backward()
        >>> optimizer.step()
    """

    _method_name, _takes_any_rule = "RiemannianMuon", False
    estimator = SteadyMomentum()

    def __init__(
        self,
        params: ParamsT | torch.nn.Module,
        lr: float | None = None,
        *,
        total_steps: int | None = None,
        finetune: bool | None = None,
        momentum: float | None = None,
        correction: float | None = None,
        adam_lr: float | None = None,
        euclidean_scale: float | None = None,
        betas: tuple[float, float] | None = None,
        eps: float = 1e-8,
        orthogonalize: bool | None = None,
        precondition: str | Rule | None = None,
        weight_decay: float = 0.0,
        decoupled_weight_decay: bool | None = None,
        max_grad_norm: float | None = None,
        on_nonfinite: str = "raise",
        model: torch.nn.Module | None = None,
        **options: Any,
    ) -> None:
        request = Request(total_steps, finetune, lr, adam_lr, euclidean_scale)
        module = params if isinstance(params, torch.nn.Module) else None
        model = module if model is None else model
        spares = bool(weight_decay) and (decoupled_weight_decay is None or total_steps is not None)
        params = groups.listed(params, spares) if module is None else groups.trainable(module)
        network, finetune = self._look(request, given := groups.unchecked(params), model)
        chosen, ratio = request.steps(network, finetune)
        decoupled = True if decoupled_weight_decay is None else decoupled_weight_decay
        defaults: dict[str, Any] = dict(lr=chosen.lr, euclidean_scale=ratio, eps=eps)
        for key, value in dict(momentum=momentum, correction=correction, betas=betas).items():
            defaults[key] = getattr(chosen, key) if value is None else value
        defaults.update(orthogonalize=orthogonalize, max_grad_norm=max_grad_norm)
        defaults.update(weight_decay=weight_decay, decoupled_weight_decay=decoupled)
        if precondition is not None:
            defaults.update(precondition=precondition)
        sources: list[str | None] = [None if "lr" in group else "lr" for group in given]
        if module is not None:
            params = groups.named(network, chosen, weight_decay, {}, options.get("capturable"))
            sources = list(map(groups.source, params))
            # Each group has its own lr. One that is added later is like the last.
            defaults.update(lr=chosen.adam_lr, euclidean_scale=1.0, weight_decay=0.0)
        super().__init__(params, defaults, on_nonfinite=on_nonfinite, model=model, **options)
        self._follow(request, network, finetune, sources)

    @classmethod
    def _from_model(cls, model: torch.nn.Module, weight_decay: float, **options: Any) -> Self:
        return cls(model, weight_decay=weight_decay, **options)

    def __setstate__(self, state: dict[str, Any]) -> None:
        for options in state["param_groups"]:
            options.setdefault("orthogonalize", True)  # an older pickle lacks this one
        super().__setstate__(state)
        self.defaults.setdefault("orthogonalize", True)

    def _method(self, geometry: Geometry, group: dict[str, Any]) -> Method:
        if geometry.space is Space:
            return Method(_PLAIN, RULES["adam"])
        turns, chosen = group["orthogonalize"], group.get("precondition")
        if not turns and (turns is not None or geometry.role == "angular"):
            return Method(_PLAIN, self.rule or RULES["angular"])
        if not geometry.has_scale:
            return Method(_PLAIN, self.rule or RULES["adam"])
        if chosen is None:
            return Method(self.estimator, self.rule or _POLAR)
        return Method(self.estimator, _WITHOUT_MOMENTUM.get(chosen) or rule_of(chosen))

    def _factor(self, geometry: Geometry, group: dict[str, Any]) -> float:
        angular = geometry.role == "angular" and not group["orthogonalize"]
        is_angle = geometry.has_scale or angular
        return super()._factor(geometry, group) * (1.0 if is_angle else group["euclidean_scale"])

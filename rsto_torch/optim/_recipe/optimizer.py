"""What an optimizer needs for a network: ``for_model``, a schedule, and a look at the weights."""

from collections.abc import Callable
from typing import Any, Self

from torch import Tensor, nn

from rsto_torch.manifolds._space import Geometry
from rsto_torch.optim import _arguments
from rsto_torch.optim._checkpoint.format import Saved
from rsto_torch.optim._engine.plan import Plan
from rsto_torch.optim._groups.checks import Group
from rsto_torch.optim._hosts import zero
from rsto_torch.optim._recipe import choices, groups
from rsto_torch.optim._recipe.choices import Choices
from rsto_torch.optim._recipe.request import Request
from rsto_torch.optim._recipe.run import Run
from rsto_torch.optim._recipe.schedule import Schedule, rates_on_device
from rsto_torch.optim._recipe.weights import Network, network_of
from rsto_torch.optim.base import RiemannianOptimizer

_TRAINED = (
    "The weights look trained, so {} takes the short steps of fine-tuning. Pass finetune=True to "
    "confirm that, or finetune=False for the steps of a new network."
)
_BEYOND = (
    "This step is beyond total_steps={}, where the decay has reached zero. To go on, build an "
    "optimizer with a larger total_steps, and load this one's state_dict() into it."
)


class NetworkOptimizer(RiemannianOptimizer):
    """Follows the recipe if `_follow` has been called, and is otherwise as its base class."""

    _run: Run | None = None

    @classmethod
    def for_model(
        cls,
        model: nn.Module,
        *,
        lr: float | None = None,
        adam_lr: float | None = None,
        weight_decay: float = 0.0,
        finetune: bool | None = None,
        total_steps: int | None = None,
        **options: Any,
    ) -> Self:
        """Build the optimizer that suits a network.

        Each kind of trainable parameter gets a group, whose ``"name"`` is one of these:

        - ``"muon"``: orthonormal matrices and matrices on a `Sphere`, under Muon's rule.
        - ``"angular"``: other constrained weights, embeddings, and all that have a ``prox``.
        - ``"matrices"``: plain weights, under Adam's rule and with decoupled decay.
        - ``"vectors"``: biases and norms, under Adam's rule and with no decay.

        Args:
            model: The network, after `constrain`.
            lr: About the angle, in radians, by which a step turns a constrained weight.
            adam_lr: Adam's step for the others. By default it is a share of ``lr``, which is
                smaller for wider layers.
            weight_decay: The decay of plain matrices, as in AdamW.
            finetune: Whether to take steps that are short enough for pretrained weights. By
                default the weights decide. Adapters, such as LoRA's, keep the usual steps.
            total_steps: The length of the run. The steps are chosen for it, warm up, and decay
                linearly to zero. Without it, give the optimizer a scheduler that decays.
            **options: The constructor's keywords, which replace those chosen here. ``prox`` and
                ``precondition`` apply to the constrained weights only.
        """
        if not isinstance(model, nn.Module):
            raise TypeError(f"for_model takes the model itself, not a {type(model).__name__}.")
        steps = dict(lr=lr, adam_lr=adam_lr, finetune=finetune, total_steps=total_steps)
        return cls._from_model(model, weight_decay=weight_decay, **steps, **options)

    @classmethod
    def _from_model(cls, model: nn.Module, weight_decay: float, **options: Any) -> Self:
        request = Request(*map(options.pop, ("total_steps", "finetune", "lr", "adam_lr")))
        constrained: Group = {k: options.pop(k) for k in ("prox", "precondition") if k in options}
        network, finetune = cls._look(request, [{"params": groups.trainable(model)}], model)
        chosen = request.steps(network, finetune)[0]

        def settings(name: str) -> Group:
            found = cls._for_group(name, chosen, options)
            return {key: value for key, value in found.items() if key not in options}

        named = groups.named(network, chosen, weight_decay, constrained, options.get("capturable"))
        named = [{**settings(group["name"]), **group} for group in named]
        # A group that is added later is like the last.
        shared = {"decoupled_weight_decay": True, **settings("vectors"), **options}
        optimizer: Any = cls(named, chosen.adam_lr, model=model, **shared)  # type: ignore[arg-type]
        for group in named if optimizer.rule and "precondition" not in constrained else ():
            if group["name"] in groups.CONSTRAINED:
                group["precondition"] = optimizer.rule  # it stands for that keyword
        optimizer._follow(request, network, finetune, list(map(groups.source, named)))
        return optimizer

    @classmethod
    def _for_group(cls, name: str, chosen: Choices, options: dict[str, Any]) -> Group:
        """The options of the group with this name, given the caller's."""
        rule = name if name in groups.CONSTRAINED else "adam"
        first = chosen.momentum if name == "muon" else chosen.betas[0]
        return {"precondition": rule, "betas": (first, chosen.betas[1])}

    @staticmethod
    def _look(request: Request, given: list[Group], model: Any) -> tuple[Network, bool]:
        """Schedulers and loops read ``lr`` before the first step, so it is chosen already now."""
        request.check()
        network = network_of(given, model if isinstance(model, nn.Module) else None, zero.builder())
        return network, request.finetunes(network)

    def _follow(self, request: Request, network: Network, finetune: bool, sources: Any) -> None:
        request = request.in_numbers()  # a scheduler writes to a tensor lr
        roles, chosen = choices.roles(network, finetune, False), request.numbers(network, finetune)
        self._run = Run(Schedule(request.total_steps), finetune, roles, request, sources, chosen)
        self._run.spares = request.spares
        self._run.schedule.restart(self.param_groups, [])

    @property
    def total_steps(self) -> int | None:
        """The length of the run, if it was given."""
        return self._run.schedule.total_steps if self._run else None

    def add_param_group(self, param_group: Group) -> None:
        """Add a group, after checking it. Its ``lr`` decays like that of the others."""
        automatic = isinstance(param_group, dict) and "lr" not in param_group
        super().add_param_group(param_group)
        if self._run is not None:
            self._watch(self._run, automatic)

    def _watch(self, run: Run, automatic: bool = False) -> None:
        """Take in new groups, and note whose ``lr`` has been set. The last may have none."""
        if added := self.param_groups[len(run.schedule.courses) :]:
            _arguments.check_edits(self)  # one that was appended by hand has no options yet
            self._plan.expire()
        # torch's schedulers wrap the step of the object that they are given.
        run.schedule.watch(self.param_groups, "step" in vars(self), bool(self._owner))
        if added:
            network = Network(added, self.defaults.get("model"))
            run.roles.update(choices.roles(network, run.finetune, False))
            if automatic:
                run.take_in(network)

    def _begin(self) -> None:
        if (run := self._run) is None:
            return
        self._watch(run)
        if run.request is not None:
            self._settle(run, run.request)
        run.attempts += 1
        total = run.schedule.total_steps
        if total and run.attempts > total and "beyond" not in self._plan.reported:
            run.attempts = self.steps + 1
            if run.attempts > total:
                self._plan.warn("beyond", _BEYOND.format(total))

    def _settle(self, run: Run, request: Request) -> None:
        owner = self._owner and self._owner()
        network = network_of(self.param_groups, self.defaults.get("model"), owner)
        self._plan.expire()
        if owner and self.state:  # it has loaded the entries, and not the count of steps
            counts = (int(entries.get("step", 0)) for entries in self.state.values())
            run.attempts = self._progress["steps"] = max(counts)
            return run.settle_by_groups(request, network, self.param_groups)
        run.settle(request, network, self.param_groups)
        if run.finetune and request.reads_weights and any(run.sources):
            self._plan.warn("trained", _TRAINED.format(type(self).__name__))

    def _rates(self, plan: Plan, steps: Any, stand_ins: dict[int, Any] | None) -> list[Any] | None:
        if self._run is None:
            return None
        if stand_ins is None and self._caller.closure_calls:  # a closure may have edited the groups
            self._watch(self._run)
        if (schedule := self._run.schedule).is_idle:
            return None
        if plan.capturable and (lines := schedule.lines) is not None:
            rates = rates_on_device((stand_ins or {}).get(id(lines), lines), plan.groups, steps)
        else:
            rates = schedule.rates(plan.groups, steps)
        pairs = zip(rates, schedule.courses, strict=True)
        return [rate if course.factor == 1 else rate * course.factor for rate, course in pairs]

    def _traced(self) -> tuple[list[Any], list[float]]:
        if self._run is None:
            return [], []
        lines, courses = self._run.schedule.lines, self._run.schedule.courses
        return [] if lines is None else [lines], [course.factor for course in courses]

    def _geometry(self, group: Group, parameter: Tensor) -> Geometry:
        geometry = super()._geometry(group, parameter)
        return geometry._replace(role=self._run.roles.get(parameter)) if self._run else geometry

    def _step_size(self, geometry: Geometry, count: Any, group: Group) -> Any:
        size = super()._step_size(geometry, count, group)
        factor = self._factor(geometry, group)
        return size if factor == 1 else size * factor

    def _factor(self, geometry: Geometry, group: Group) -> float:
        """On the group's ``lr``, for the parameters of this geometry."""
        return choices.FACTORS.get(geometry.role, 1.0)

    def _saved_recipe(self) -> Saved:
        if self._run is None:
            return {}
        self._watch(self._run)
        return {"recipe": self._run.record(self.param_groups)}

    def _restore_recipe(self, saved: Saved, restored: list[Group]) -> Callable[[], None]:
        if self._run is None and "recipe" not in saved:
            return super()._restore_recipe(saved, restored)
        run, steps = self._run or Run(Schedule(None)), saved["progress"]["steps"]
        self._watch(run)
        record = run.resumed(saved.get("recipe"), self.param_groups, restored, steps)

        def install() -> None:
            self._run = run
            run.install(record, self.param_groups, steps)
            self._plan.expire()

        return install

    def __getstate__(self) -> dict[str, Any]:
        """In plain values, so that a pickle names none of the recipe's classes."""
        state = {**super().__getstate__(), **self._saved_recipe()}
        if run := state.pop("_run", None):
            request = run.request and tuple(run.request)
            state["request"] = request, run.sources, run.chosen, run.spares
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({k: v for k, v in state.items() if k not in ("recipe", "request")})
        if "recipe" in state:
            self._run = run = Run(Schedule(None))
            run.install(state["recipe"], self.param_groups, self.steps)
            request, run.sources, run.chosen, run.spares = state["request"]
            run.request = request and Request(*request)

"""Open the checkpoints and the pickles of format version 1."""

import sys
from types import ModuleType
from typing import Any

from torch import Tensor

from rsto_torch.kernels.reference.auto import UNRESTRAINED
from rsto_torch.optim._distributed.ranks import Alone
from rsto_torch.optim._groups.options import SHARED, WHOLE_OPTIMIZER
from rsto_torch.optim.rules import rule_options


class _Record:
    """Takes the attributes of a private class that no longer exists."""


# The private modules and classes that pickles name.
_NAMED: list[tuple[str, str, type]] = [
    ("rsto_torch.optim._plan", "Plan", _Record),
    ("rsto_torch.optim._closures", "Evaluator", _Record),
    ("rsto_torch.optim._ranks", "Alone", Alone),
]
for _path, _name, _class in _NAMED:
    sys.modules[_path] = ModuleType(_path)
    vars(sys.modules[_path]).update({_name: _class, "__file__": __file__})


def _options(group: dict[str, Any]) -> dict[str, Any]:
    rules = rule_options(None, {}) if "precondition" in group else {}
    return {**SHARED, **rules, **group}


def _entries(states: Any) -> list[str]:
    """Every tensor in the state was the optimizer's own."""
    return sorted({k for state in states for k, v in state.items() if isinstance(v, Tensor)})


def _tuning(groups: dict[int, Any]) -> dict[int, Any]:
    upgraded = {}
    for index, old in groups.items():
        new = dict(old)
        new["smoothness"], new["curvature"] = new.pop("means").unbind()
        unknown = {key: new["step"].new_full((), value) for key, value in UNRESTRAINED.items()}
        upgraded[index] = {**new, **unknown}
    return upgraded


def upgraded(saved: dict[str, Any]) -> dict[str, Any]:
    """A ``state_dict`` in version 2."""
    groups = list(map(_options, saved["param_groups"]))
    entries = _entries(state for state in saved["state"].values() if isinstance(state, dict))
    return {**saved, "param_groups": groups, "entries": entries, "tuning": _tuning(saved["tuning"])}


def unpickled(old: dict[str, Any]) -> dict[str, Any]:
    """An optimizer's attributes in version 2, apart from those that it can build again."""
    new = dict(old)
    del new["_plan"], new["_warned"]
    evaluator, state = new.pop("_evaluator"), new.pop("_state")
    defaults = _options(new.pop("_group_defaults"))
    for group in new["param_groups"]:
        group.update(_options(group))
    settings = {key: value for key, value in new["_progress"].items() if key in WHOLE_OPTIMIZER}
    for name in ("on_nonfinite", "model", "sgd_first_period"):
        if f"_{name}" in new:
            settings[name] = new.pop(f"_{name}")
    settings["full_closure"] = new.pop("full_closure", None)
    for name in ("model", "full_closure"):
        if settings[name] is None:
            del settings[name]
    if "_estimator" in new:
        new["estimator"] = estimator = new.pop("_estimator")
        if new["_method_name"].startswith("RSRM"):
            settings["one_pass"] = not estimator.paired
        elif hasattr(estimator, "snapshot"):
            settings["snapshot"] = estimator.snapshot
    if "momentum" in defaults:
        defaults["adam_betas"] = defaults.pop("betas")
    new["defaults"] = {**defaults, **settings}
    new["_tuning"] = _tuning(new["_tuning"])
    calls = evaluator.closure_calls, evaluator.full_closure_calls
    return {**new, "state": state, "_calls": calls, "_learnt": _entries(state.values())}

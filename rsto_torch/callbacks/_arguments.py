"""Refuse the settings that ``Trainer`` applies only to an optimizer of its own."""

import math
from typing import Any

import transformers

_CURES = {
    "learning_rate": (
        "A constrained weight's step is an angle, and not AdamW's, so leave learning_rate out: "
        "RiemannianMuon chooses its own, also for a pretrained model. To choose by hand, give the "
        "optimizer lr."
    ),
    "adam_beta1": "Give the optimizer betas instead.",
    "adam_beta2": "Give the optimizer betas instead.",
    "adam_epsilon": "Give the optimizer eps instead.",
    "weight_decay": "Give the optimizer weight_decay instead.",
}


def _values(group: dict[str, Any]) -> dict[str, list[Any]]:
    """What a group holds for each of the trainer's arguments."""
    lr, betas = group.get("initial_lr", group["lr"]), group.get("betas") or (None, None)
    return {
        "learning_rate": [lr, lr * group.get("euclidean_scale", 1)],
        "adam_beta1": [betas[0]],
        "adam_beta2": [betas[1]],
        "adam_epsilon": [group.get("eps")],
        "weight_decay": [group.get("weight_decay")],
    }


def check_arguments(args: Any, steps: int, optimizer: Any, keywords: dict[str, Any]) -> None:
    """Raise ``ValueError`` with each fault. ``keywords`` are ``optimizer_cls_and_kwargs``'."""
    name, faults = type(optimizer).__name__, []
    groups = [_values(group) for group in optimizer.param_groups]
    # A plateau's scheduler keeps no initial_lr, and has lowered the groups of a resumed run.
    groups.append({"learning_rate": [optimizer.defaults["lr"]]})

    def is_held(key: str, value: float) -> bool:
        held = [each for group in groups for each in group.get(key, ()) if each is not None]
        return any(math.isclose(each, value, rel_tol=1e-6) for each in held)

    for key, cure in _CURES.items():
        kinds = type(args), transformers.TrainingArguments
        usual = [kind.__dataclass_fields__[key].default for kind in kinds]
        if (value := getattr(args, key)) not in usual and not is_held(key, value):
            faults.append(f"{key}={value} in {type(args).__name__} never reaches {name}. {cure}")
    if (decay := keywords.get("weight_decay")) and not is_held("weight_decay", decay):
        faults.append(
            f"weight_decay={decay} in optimizer_cls_and_kwargs never reaches {name}, since Trainer "
            f"gives each group its own. Set it in {type(args).__name__} instead."
        )
    if (total_steps := getattr(optimizer, "total_steps", None)) not in (None, steps):
        faults.append(
            f"{name} has total_steps={total_steps}, but the trainer will take {steps} steps. Give "
            f"it total_steps={steps}."
        )
    if faults:
        raise ValueError("\n".join(faults))

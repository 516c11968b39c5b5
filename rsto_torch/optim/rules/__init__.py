"""Step rules: from an estimate of the gradient to the direction of the move."""

from typing import Any

from rsto_torch.optim.rules.adam import Adam, Angular
from rsto_torch.optim.rules.base import Direction, Rule
from rsto_torch.optim.rules.orthogonal import Muon, Orthogonal
from rsto_torch.optim.rules.rasa import RowsAndColumns

#: The rule for each value of ``precondition=``.
RULES: dict[str | None, Rule] = {
    None: Rule(),
    "adam": Adam(entrywise=True),
    "rasa": RowsAndColumns(),
    "orthogonal": Orthogonal(),
    "muon": Muon(),
    "angular": Angular(),
}

_DEFAULTS = {
    "betas": (0.0, 0.999),
    "eps": 1e-8,
    "bias_correction": True,
    "beta": 0.99,
    "sides": "LR",
}


def rule_options(precondition: str | None, options: dict[str, Any]) -> dict[str, Any]:
    """A group's defaults for those rules, given the keywords that the optimizer did not know."""
    for name in options.keys() - _DEFAULTS.keys():
        raise TypeError(
            f"Unexpected keyword argument {name}={options[name]!r}. Besides the optimizer's own, "
            f"a preconditioner takes {sorted(_DEFAULTS)}."
        )
    return {"precondition": precondition, **_DEFAULTS, **options}


__all__ = ["RULES", "Adam", "Direction", "Orthogonal", "RowsAndColumns", "Rule", "rule_options"]

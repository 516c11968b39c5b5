"""Step rules: from an estimate of the gradient to the direction of the move."""

from typing import Any

from rsto_torch.optim.rules.adam import Adam, Angular
from rsto_torch.optim.rules.base import Direction, Rule
from rsto_torch.optim.rules.orthogonal import Muon, Orthogonal
from rsto_torch.optim.rules.rasa import RowsAndColumns
from rsto_torch.optim.rules.soap import Soap

#: The rule for each value of ``precondition=``.
RULES: dict[str | None, Rule] = {
    None: Rule(),
    "adam": Adam(entrywise=True),
    "rasa": RowsAndColumns(),
    "orthogonal": Orthogonal(),
    "muon": Muon(),
    "angular": Angular(),
    "soap": Soap(),
}


def rule_options(precondition: str | Rule | None, options: dict[str, Any]) -> dict[str, Any]:
    """A group's defaults for the rules, given the keywords that the optimizer did not know."""
    rules = [*RULES.values(), *([precondition] if isinstance(precondition, Rule) else [])]
    defaults = {name: option.default for rule in rules for name, option in rule.takes.items()}
    for name in options.keys() - defaults.keys():
        raise TypeError(
            f"Unexpected keyword argument {name}={options[name]!r}. Besides the optimizer's own, "
            f"a preconditioner takes {sorted(defaults)}."
        )
    return {"precondition": precondition, **defaults, **options}


def rule_of(precondition: str | Rule | None) -> Rule:
    """The rule that a value of ``precondition=`` stands for."""
    return precondition if isinstance(precondition, Rule) else RULES[precondition]


__all__ = ["RULES", "Adam", "Direction", "Orthogonal", "RowsAndColumns", "Rule", "rule_options"]

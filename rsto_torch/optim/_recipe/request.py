"""What the caller has asked of the recipe, and the steps that follow from it."""

from typing import Any, NamedTuple

from torch import Tensor

from rsto_torch.optim._declarations import NON_NEGATIVE, Option
from rsto_torch.optim._groups.options import check
from rsto_torch.optim._recipe.choices import LARGEST_RATIO, Choices, choose
from rsto_torch.optim._recipe.schedule import number
from rsto_torch.optim._recipe.weights import Network

_STEP = Option(None, lambda v: v is None or NON_NEGATIVE[0](v), f"{NON_NEGATIVE[1]}, for a network")


class Request(NamedTuple):
    """Each is None where the choice is left to the recipe. ``ratio`` is ``adam_lr`` over ``lr``."""

    total_steps: int | None = None
    finetune: bool | None = None
    lr: Any = None
    adam_lr: Any = None
    ratio: float | None = None

    def check(self) -> None:
        """Raise ``ValueError`` for a value that is not allowed."""
        check(total_steps=self.total_steps, finetune=self.finetune, euclidean_scale=self.ratio or 0)
        check({"lr": _STEP, "adam_lr": _STEP}, lr=self.lr, adam_lr=self.adam_lr)
        if self.adam_lr is not None and self.ratio is not None:
            raise ValueError("adam_lr and euclidean_scale both set Adam's step. Give one of them.")

    def in_numbers(self) -> "Request":
        """With the present value of each tensor."""
        return Request(*(number(v) if isinstance(v, Tensor) else v for v in self))  # type: ignore[arg-type]

    @property
    def reads_weights(self) -> bool:
        """Whether the weights decide on fine-tuning."""
        return self.finetune is None and self.lr is None

    @property
    def spares(self) -> bool:
        """Whether trained weights that stand among new ones take short steps."""
        return self.finetune is not False and self.lr is None

    def finetunes(self, network: Network) -> bool:
        """Whether to take short steps. Adapters are new, and need the usual ones."""
        return not network.adapters and (
            network.look.is_trained if self.reads_weights else bool(self.finetune)
        )

    def steps(self, network: Network, finetune: bool) -> tuple[Choices, float]:
        """The choices, and the ratio of their steps. Adam's follows an ``lr`` that is given."""
        usual = choose(network, self.total_steps, finetune)
        lr = usual.lr if self.lr is None else self.lr
        ratio = usual.adam_lr / usual.lr
        if self.lr is not None and self.total_steps is None:
            ratio = min(ratio, LARGEST_RATIO)
        ratio = ratio if self.ratio is None else self.ratio
        if self.adam_lr is not None:
            ratio = number(self.adam_lr) / (number(lr) or 1)
            return usual._replace(lr=lr, adam_lr=self.adam_lr), ratio
        as_usual = self.lr is None and self.ratio is None
        return (usual if as_usual else usual._replace(lr=lr, adam_lr=lr * ratio)), ratio

    def numbers(self, network: Network, finetune: bool) -> dict[str, float]:
        """The `steps` and their ratio, by name."""
        chosen, ratio = self.steps(network, finetune)
        return {"lr": number(chosen.lr), "adam_lr": number(chosen.adam_lr), "ratio": ratio}

"""All that the recipe chooses, from a network's weights and the length of its run."""

from typing import NamedTuple

from torch import Tensor

from rsto_torch.optim._recipe.weights import Network

#: From scratch and in fine-tuning: ``lr`` times the root of a run's length, and the largest ``lr``.
_TURNS = {False: (1.2, 0.06), True: (0.022, 0.002)}
#: In such a run, ``adam_lr`` over ``lr``, times the root of the width.
_ADAM_RATIO = 2.0
#: If the length is not known: ``lr`` in both cases, and the largest ``adam_lr``.
_STEPS, _LONGEST_ADAM = {False: 0.015, True: 0.001}, 0.02
#: Nor is ``adam_lr`` then above this over the root of a plain layer's fan-in, its weights' size.
_ADAM_SHARE = 0.1
#: Nor is it above this share of an ``lr`` that is given, which may be longer than the usual one.
LARGEST_RATIO = 0.3
#: A sparse autoencoder's share of ``adam_lr``, times its latents for each input; and the least
#: share. With all of the step, a fifth of the latents of a wide TopK autoencoder die.
_ENCODER = 4 / 3, 1 / 3
#: That of a trained matrix's entries, where there is none to look at.
_USUAL_SIZE = 0.05
#: The factor on the step of a parameter that has one of these roles.
FACTORS: dict[str | None, float] = {
    "table": 5.0,
    "tied": 2.0,
    "trained": _TURNS[True][0] / _TURNS[False][0],
}


class Choices(NamedTuple):
    """The steps and the decays.

    Attributes:
        lr: The angle by which a step turns a constrained weight.
        adam_lr: Adam's step, for the others.
        momentum: That of the matrices, with its ``correction``.
        betas: Adam's decays.
    """

    lr: float
    adam_lr: float
    momentum: float = 0.9
    correction: float = 0.1
    betas: tuple[float, float] = (0.9, 0.999)


def choose(network: Network, total_steps: int | None, finetune: bool) -> Choices:
    """Those for a run of this length, under a linear decay to zero; or for a few thousand steps."""
    if total_steps is None:
        adam_lr = min(_LONGEST_ADAM, _ADAM_SHARE / network.fan_in**0.5)
        usual = Choices(_STEPS[finetune], adam_lr)
    else:
        # Noisy turns add up like a random walk, so in any run a matrix turns about equally far.
        turn, longest = _TURNS[finetune]
        lr = min(turn / total_steps**0.5, longest)
        adam_lr = lr * _ADAM_RATIO / max(network.width, 32) ** 0.5
        usual = Choices(lr, adam_lr, 0.85, 0.25, (0.9, 0.95))
    if sides := [sorted(p.shape) for p in network.encoders]:
        share = min(max(_ENCODER[0] * short / long, _ENCODER[1]) for short, long in sides)
        adam_lr *= min(share, 1)
    if finetune:  # the entries of pretrained models differ tenfold in size, and so must Adam's step
        adam_lr = usual.lr * (network.look.size or _USUAL_SIZE)
    return usual._replace(lr=_rounded(usual.lr), adam_lr=_rounded(adam_lr))


def roles(network: Network, finetune: bool, spares: bool) -> dict[Tensor, str]:
    """The parameters that are not stepped like the others of their kind.

    A ``"table"`` is a new embedding, and a ``"tied"`` one is the head too. An ``"angular"`` weight
    is constrained, but Muon's rule does not suit it. A ``"trained"`` one stands among new weights,
    and is looked for only if the recipe ``spares`` those.
    """
    tables = {} if finetune else network.tables
    found = {p: "tied" if tied else "table" for p, tied in tables.items()}
    if spares and not finetune:
        found |= dict.fromkeys(network.frozen_if_trained(), "trained")
    if spares and network.adapters:
        found |= dict.fromkeys(network.trained_beside_adapters(), "trained")
    curved = (p for p in network.params if not (network.is_plain(p) or network.turns(p)))
    return found | dict.fromkeys(curved, "angular")


def _rounded(step: float) -> float:
    return float(f"{step:.2g}")

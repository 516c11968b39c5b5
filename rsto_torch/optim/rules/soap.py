"""Adam in the eigenbases of a matrix's row and column covariances."""

import torch
from torch import Tensor

from rsto_torch.manifolds._linalg import anywhere, real_product
from rsto_torch.optim._declarations import BETAS, EPS
from rsto_torch.optim.estimators.base import Options, Sample, State
from rsto_torch.optim.rules.base import Direction, Rule, running_mean
from rsto_torch.optim.rules.orthogonal import at_the_norm, faded

_DECAY = 0.95  # of the covariances and the squares
_PERIOD = 5  # steps from one QR step on the bases to the next
_LONGEST_SIDE = 8192  # beyond it, a side keeps its own coordinates
_SIDES = ("left", "right")


def _rotated(matrices: Tensor, bases: dict[str, Tensor], back: bool = False) -> Tensor:
    """In the coordinates of the bases, or back from them. The products take the bases' dtype."""
    result = matrices
    for side, basis in bases.items():
        result, basis = result.to(basis.dtype), basis.mH if back else basis
        result = basis.mH @ result if side == "left" else result @ basis
    return result.to(matrices.dtype)


def _rotated_sides(matrices: Tensor) -> list[tuple[int, str]]:
    """The axis and the name of each side that gets a basis."""
    sides = enumerate(_SIDES, 1) if min(matrices.shape[1:]) > 1 else ()
    return [(axis, side) for axis, side in sides if matrices.shape[axis] <= _LONGEST_SIDE]


def _by_weight(stack: Tensor, matrices: Tensor) -> tuple[int, int]:
    """The leading dimensions of an entry. It is kept for each weight, which may hold several."""
    return len(stack), stack.shape[1:].numel() // matrices.shape[1:].numel()


class Soap(Rule):
    """Vyas et al., "SOAP: Improving and Stabilizing Shampoo using Adam".

    On weights of a fixed norm the direction has that norm, so that ``lr`` is an angle.

    Args:
        averages: Whether it takes the mean of the estimates, whose decay is ``betas[0]``.
    """

    takes = {"betas": BETAS, "eps": EPS}
    carried = ("exp_avg",)
    watched = ("rotated_sq",)
    entries = (*_SIDES, *(f"{side}_basis" for side in _SIDES))
    approximate, turns, takes_penalty = True, True, False

    def __init__(self, averages: bool = True) -> None:
        self._averages = averages

    def init_state(self, sample: Sample, options: Options) -> State:
        matrices = sample.space.matrices(vector := sample.gradient)
        each = _by_weight(vector, matrices)
        state = {"exp_avg": vector} if self._averages and options["betas"][0] else {}
        for axis, side in _rotated_sides(matrices):
            square = vector.new_empty(*each, matrices.shape[axis], matrices.shape[axis])
            state[side] = state[f"{side}_basis"] = square
        return state | {"rotated_sq": matrices.real.unflatten(0, each)}

    def update(
        self, estimate: Tensor, sample: Sample, state: State, options: Options
    ) -> tuple[Direction, State]:
        space, changes, bias = sample.space, {}, 1.0
        if self._averages and (decay := float(options["betas"][0])):
            estimate = changes["exp_avg"] = space.receive(
                running_mean(state, "exp_avg", estimate, decay)
            )
            bias = 1 - decay**sample.count
        mean, gradient = space.matrices(estimate), space.matrices(sample.riemannian)
        old = {k: state[k].flatten(0, 1) for k in (*self.entries, *self.watched) if k in state}
        rough = torch.bfloat16 if space.mixed else gradient.dtype
        new = self._follow(gradient.to(rough), gradient.dtype, old, sample.count)
        old |= new
        bases = {side: old[f"{side}_basis"].to(rough) for side in _SIDES if side in old}

        mean, gradient = _rotated(mean, bases), _rotated(gradient, bases)
        squares = real_product(gradient, gradient)
        if not sample.averaged:  # a variance-reduced estimate may be long where the batch's is not
            squares = squares.maximum(real_product(mean, mean))
        squares = new["rotated_sq"] = running_mean(old, "rotated_sq", squares, _DECAY)
        divisor = (squares / (1 - _DECAY**sample.count)).sqrt_()
        divisor.add_(options["eps"] or torch.finfo(divisor.dtype).tiny).mul_(bias)
        vector = space.project(_rotated(mean / divisor, bases, back=True).reshape(estimate.shape))
        changes.update(
            {key: value.unflatten(0, _by_weight(estimate, mean)) for key, value in new.items()}
        )
        if space.fixes_norm:
            vector = at_the_norm(space, vector, faded(estimate, sample, options["eps"]))
        return Direction(vector), changes

    def _follow(self, gradient: Tensor, dtype: torch.dtype, old: State, count: int) -> State:
        """The covariances; and where they change, the bases and the order of the squares."""
        new: State = {}
        for axis, side in _rotated_sides(gradient):
            product = gradient @ gradient.mH if axis == 1 else gradient.mH @ gradient
            new[side] = running_mean(old, side, product.to(dtype), _DECAY)
            if side in old and count % _PERIOD:
                continue
            size = new[side].abs().amax((1, 2), keepdim=True).clamp_min(torch.finfo(dtype).tiny)
            covariance, key = new[side] / size, f"{side}_basis"
            if side not in old:
                new[key] = anywhere(torch.linalg.eigh, covariance.nan_to_num())[1].flip(2)
                continue
            image = covariance @ old[key]
            order = real_product(old[key], image).sum(1, keepdim=True).argsort(2, descending=True)
            new[key] = anywhere(torch.linalg.qr, image.take_along_dim(order, 2))[0].contiguous()
            squares = new.get("rotated_sq", old["rotated_sq"])
            new["rotated_sq"] = squares.take_along_dim(order.mT if axis == 1 else order, axis)
        return new

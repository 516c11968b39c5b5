"""Nonsmooth penalties and the proximal step on the tangent space of the Stiefel manifold."""

from rsto_torch.prox._binding import bind as bind
from rsto_torch.prox._kernel import tangent_prox
from rsto_torch.prox._penalties import L1, L21, Penalty
from rsto_torch.prox._penalties import euclidean_direction as euclidean_direction
from rsto_torch.prox._problem import ProxResult

__all__ = ["L1", "L21", "Penalty", "ProxResult", "tangent_prox"]

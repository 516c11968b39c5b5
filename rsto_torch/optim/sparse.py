"""Optimizers for large tables, of which each batch touches a few rows."""

from typing import Any

from rsto_torch.optim._step import rows
from rsto_torch.optim._step.groups import manifold_in
from rsto_torch.optim._step.read import read
from rsto_torch.optim._step.schema import Schema
from rsto_torch.optim._step.stack import Stack
from rsto_torch.optim._step.work import Step
from rsto_torch.optim.adam import RiemannianAdam
from rsto_torch.optim.base import RiemannianOptimizer
from rsto_torch.optim.rsgd import RSGD

__all__ = ["SparseRiemannianAdam", "SparseRiemannianSGD"]


class _ByRows(RiemannianOptimizer):
    def _check_group(self, group: dict[str, Any]) -> None:
        super()._check_group(group)
        if group.get("precondition") in ("rasa", "orthogonal", "muon") or group["capturable"]:
            raise ValueError(
                f"{type(self).__name__} steps each row alone, and another number of them each "
                "time. It takes neither precondition='rasa', 'orthogonal' or 'muon', nor "
                "capturable=True."
            )

    def _foresee(self, stack: Stack, group: dict[str, Any], entries: Schema) -> Schema:
        """A sparse gradient makes each entry as large as its table."""
        separate = rows.are_separate(manifold_in(group, stack.params[0]), stack.params[0])
        return dict.fromkeys(entries) if separate else entries

    def _read(self, step: Step) -> None:
        plan = step.plan
        sparse = {id(p): g for p in plan.trainable if (g := rows.sparse_gradient(p)) is not None}
        if not plan.alone.issuperset(sparse):
            plan.alone.update(sparse)
            self._replan()
        step.readings = [
            rows.reading_of(store, plan, sparse[id(store.stack.params[0])])
            for store in plan.states
            if id(store.stack.params[0]) in sparse
        ]
        dense = [store for store in plan.states if id(store.stack.params[0]) not in sparse]
        read(step, dense, self._method, self._step_size)


class SparseRiemannianAdam(_ByRows, RiemannianAdam):
    """`RiemannianAdam`, with its arguments, on the rows that a sparse gradient touches.

    No other row is read, moved or aged. Repeated indices add up, and weight decay acts on the
    touched rows. Parameters with dense gradients step as usual.

    Example:
        >>> table = torch.nn.Embedding(1000, 4, sparse=True)
        >>> optimizer = rsto.SparseRiemannianAdam(table.parameters(), lr=0.01)
        >>> table(torch.tensor([3, 7])).sum().backward()
        >>> optimizer.step()
    """

    _method_name = "SparseRiemannianAdam"


class SparseRiemannianSGD(_ByRows, RSGD):
    """`RSGD` on the rows that a sparse gradient touches, as `SparseRiemannianAdam` describes.

    Example:
        >>> table = torch.nn.Embedding(1000, 4, sparse=True)
        >>> optimizer = rsto.SparseRiemannianSGD(table.parameters(), lr=0.1, momentum=0.9)
        >>> table(torch.tensor([3, 7])).sum().backward()
        >>> optimizer.step()
    """

    _method_name = "SparseRiemannianSGD"

    def __init__(
        self,
        params: Any,
        lr: float = 1e-3,
        momentum: float = 0.0,
        dampening: float = 0.0,
        nesterov: bool = False,
        stabilize: int | None = None,
        **options: Any,
    ) -> None:
        # geoopt's order, which has no weight decay.
        super().__init__(
            params, lr, momentum, dampening, nesterov=nesterov, stabilize=stabilize, **options
        )

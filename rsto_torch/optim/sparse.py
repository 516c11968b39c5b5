"""Optimizers for large tables, of which each batch touches a few rows."""

from typing import Any

from torch import Tensor

from rsto_torch.optim._chunks.base import Chunk, Whole
from rsto_torch.optim._chunks.rows import TouchedRows, are_separate, is_sparse
from rsto_torch.optim._chunks.schema import Entries, Schema
from rsto_torch.optim._chunks.state import Store
from rsto_torch.optim._groups.checks import manifold_in
from rsto_torch.optim.adam import RiemannianAdam
from rsto_torch.optim.base import RiemannianOptimizer
from rsto_torch.optim.rsgd import RSGD
from rsto_torch.optim.rules import rule_of

__all__ = ["SparseRiemannianAdam", "SparseRiemannianSGD"]


class _ByRows(RiemannianOptimizer):
    def _check_group(self, group: dict[str, Any]) -> None:
        if rule_of(rule := group.get("precondition")).needs != "entries" or group["capturable"]:
            option = "capturable=True" if group["capturable"] else f"precondition={rule!r}"
            raise ValueError(
                f"{type(self).__name__} steps each row alone, and another number of them each "
                f"time, so it cannot take {option}. Leave that out, or use a dense optimizer."
            )

    def _offered(self, parameter: Tensor, schema: Schema) -> Entries:
        """A sparse gradient makes each entry as large as its table."""
        entries = schema.entries()
        if not are_separate(manifold_in(schema.group, parameter), parameter):
            return entries
        return {key: entry._replace(shape=parameter.shape) for key, entry in entries.items()}

    def _chunks(self) -> list[Chunk]:
        plan = self._plan
        sparse = {id(p) for p in plan.trainable if is_sparse(p.grad)}
        if not sparse <= plan.alone:
            plan.alone.update(sparse)
            plan.expire()
            self._current_plan()
        return [self._rows(s) if id(s.stack.params[0]) in sparse else Whole(s) for s in plan.stores]

    def _rows(self, store: Store) -> Chunk:
        plan, stack, (table,) = self._plan, store.stack, store.stack.params
        cause, manifold = None, plan.manifolds.get(table)
        if id(table) in plan.ties.tied or stack.sharded or stack.replica_groups:
            cause = "it shares its memory, or belongs to a sharded model"
        elif not are_separate(manifold, table):
            cause = f"its rows are not separate points of the {manifold}"
        if cause:
            raise ValueError(
                f"{plan.name(table)} has a sparse gradient, but {cause}, so they cannot move "
                "alone. Give it a dense gradient, or an optimizer such as RiemannianAdam."
            )
        return TouchedRows(store, manifold, table.grad)  # type: ignore[arg-type]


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

"""Weighted sums of the gradients of many batches, kept apart from ``.grad`` until they are done."""

import weakref
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from rsto_torch._precision import compute_dtype
from rsto_torch.optim._hosts.internals import tensors_in
from rsto_torch.optim._replay import given


@dataclass(slots=True)
class _Entry:
    leaf: Callable[[], Tensor | None]
    before: Tensor | None
    total: Tensor | None = None


class Sums:
    """Sums in float32 or better, for every leaf that the losses depend on.

    Attributes:
        loss: The sum of the weighted losses.
        count: The sum of the weights.
    """

    def __init__(self, known: Iterable[Tensor]) -> None:
        self.loss: Any = 0.0
        self.count = 0
        self._known = [leaf for leaf in known if leaf.requires_grad]
        self._entries: dict[int, _Entry] = {}
        self._open(self._known)

    def _open(self, leaves: Iterable[Tensor]) -> None:
        entries = self._entries
        for leaf in leaves:
            if (key := id(leaf)) not in entries:
                # Weakly, or inputs that require a gradient would pile up over the whole data set.
                reference = weakref.ref(leaf, lambda _, key=key: entries.pop(key, None))  # type: ignore[misc]
                entries[key], leaf.grad = _Entry(reference, leaf.grad), None

    def add(self, loss: Any, weight: int, share: float = 1.0, hooks: bool = True) -> bool:
        """Add ``weight * share`` times a loss and its gradient, and ``weight`` to the count.

        Without ``hooks``, autograd's accumulation hooks do not run, if that is possible. Returns
        whether they ran.
        """
        if not isinstance(loss, Tensor) or loss.numel() != 1 or loss.grad_fn is None:
            raise ValueError(
                f"loss_fn must return the batch's mean loss, with its graph, not {loss!r}. It "
                "should not detach it or call backward()."
            )
        if share != 1:
            loss = loss * share
        leaves: list[Tensor] = []
        hooks = self._explore([loss], leaves) or hooks
        if hooks:
            loss.backward()
            for leaf in (*leaves, *self._known):
                self._take(leaf, leaf.grad, weight)
                leaf.grad = None
        else:
            gradients = torch.autograd.grad(loss, leaves, allow_unused=True)
            for leaf, gradient in zip(leaves, gradients, strict=True):
                self._take(leaf, gradient, weight)
        self.loss = self.loss + loss.detach().to(compute_dtype(loss.dtype)).reshape(()) * weight
        self.count += weight
        return hooks

    def _take(self, leaf: Tensor, gradient: Tensor | None, weight: int) -> None:
        if gradient is not None:
            entry = self._entries[id(leaf)]
            if entry.total is None:
                entry.total = torch.zeros_like(leaf.detach(), dtype=compute_dtype(leaf.dtype))
            entry.total.add_(gradient.detach().to(entry.total.dtype), alpha=weight)

    def _explore(self, outputs: Any, leaves: list[Tensor], inputs: Any = ()) -> bool:
        """Find the leaves behind ``outputs``. Returns whether more may appear during backward."""
        pending = [t.grad_fn for t in outputs if isinstance(t, Tensor) and t.grad_fn is not None]
        seen, found, reentrant = set(pending), [], False
        while pending:
            node: Any = pending.pop()
            if hasattr(node, "variable"):
                found.append(node.variable)
            elif hasattr(node, "run_function"):  # a reentrant checkpoint has no graph yet
                node.run_function, reentrant = self._exploring(node.run_function, leaves), True
            for parent, _ in node.next_functions:
                if parent is not None and parent not in seen:
                    seen.add(parent)
                    pending.append(parent)
        if inputs:  # the checkpoint itself reads their gradients
            found = [leaf for leaf in found if not any(leaf is other for other in inputs)]
        self._open(found)
        leaves += found
        return reentrant

    def _exploring(self, function: Callable[..., Any], leaves: list[Tensor]) -> Callable[..., Any]:
        def run(*inputs: Any) -> Any:
            outputs = function(*inputs)
            self._explore(tensors_in(outputs), leaves, inputs)
            return outputs

        return run

    def __getitem__(self, leaf: Tensor) -> Tensor | None:
        return self._entries[id(leaf)].total

    def __setitem__(self, leaf: Tensor, total: Tensor | None) -> None:
        self._entries[id(leaf)].total = total

    def close(self, keep: bool) -> None:
        """Put every ``.grad`` back as it was, and with ``keep`` add the mean to it."""
        for entry in list(self._entries.values()):
            if (leaf := entry.leaf()) is not None:
                gradient = entry.before
                if keep and entry.total is not None:
                    mean = entry.total.div_(self.count).to(leaf.dtype)
                    gradient = mean if gradient is None else mean + gradient
                    if entry.before is not None and given.writes_since_spent(entry.before) == 0:
                        given.mark_spent(gradient, since=1)  # as if it had been added in place
                leaf.grad = gradient
        self._entries.clear()

"""Where a step's results go: into the tensors, and to the monitors."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from rsto_torch.optim._chunks.proposal import Proposal
from rsto_torch.optim._chunks.stack import Write
from rsto_torch.optim._engine.gradients import Gradients
from rsto_torch.optim._engine.transaction import Transaction


class Observer(Protocol):
    """A monitor. It only looks, and may be on one rank alone."""

    def _begin(self, refreshes: bool) -> bool:
        """Whether it wants to see this step's proposals."""

    def _see(self, proposal: Proposal) -> None:
        """One that has been written; or only an estimate, if a kernel steps plain weights."""

    def _end(self, found: Gradients) -> None:
        """The step has been taken or skipped."""


@dataclass(slots=True)
class Output:
    """``observers`` are the monitors that want to see this step."""

    transaction: Transaction
    observers: Sequence[Observer]

    def write(self, staged: list[Write], proposals: Sequence[Proposal] = ()) -> None:
        """Carry out writes, and show the monitors the proposals that they were for."""
        self.transaction.write(staged)
        if self.observers:
            self.show(proposals)

    def show(self, proposals: Sequence[Proposal]) -> None:
        """Hand these to the monitors."""
        for observer in self.observers:
            for proposal in proposals:
                observer._see(proposal)

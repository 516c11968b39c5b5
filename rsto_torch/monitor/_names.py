"""The names under which parameters and groups are logged."""

from torch import Tensor
from torch.nn import Module

from rsto_torch.optim._chunks.base import Chunk
from rsto_torch.optim._groups.checks import names
from rsto_torch.optim.base import RiemannianOptimizer

# A larger stack is logged as one series, so that an event's size does not grow with it.
_LARGEST_LISTED = 8


class Names:
    """Each parameter's name in the model or its group, or else its position, looked up once."""

    def __init__(self, optimizer: RiemannianOptimizer) -> None:
        self._optimizer = optimizer
        self.model: Module | None = None  # for an optimizer that has none
        self._names: dict[Tensor, str] = {}

    def of(self, parameter: Tensor) -> str:
        """One parameter's name."""
        if parameter not in self._names:
            own = self._optimizer._plan.model
            self._names = names(self._optimizer.param_groups, self.model if own is None else own)
        return self._names[parameter]

    def of_chunk(self, chunk: Chunk) -> list[str]:
        """A name for each parameter of a small chunk, or one for the whole of a large one."""
        params = chunk.stack.params[chunk.held.start : chunk.held.stop]
        if len(params) <= _LARGEST_LISTED:
            return [self.of(parameter) for parameter in params]
        return [f"{self.of(params[0])}_and_{len(params) - 1}_more"]

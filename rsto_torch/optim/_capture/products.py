"""Matrix products that stay exact in a compiled graph, which runs outside `full_precision`."""

from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from rsto_torch._precision import full_precision

_ATEN = torch.ops.aten
_PRODUCTS = _ATEN.mm, _ATEN.bmm, _ATEN.addmm, _ATEN.baddbmm, _ATEN.baddbmm_


@torch.library.custom_op("rsto_torch::exact_product", mutates_args=())
def _product(first: Tensor, second: Tensor) -> Tensor:
    with full_precision([first.device.type]):
        return torch.matmul(first, second)


_product.register_fake(torch.matmul)


class ExactProducts(TorchDispatchMode):
    """Records each product as an operator of ours, which switches TF32 off while it runs."""

    def __torch_dispatch__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kind, kwargs = getattr(function, "overloadpacket", None), kwargs or {}
        if "out" in kwargs or kind not in _PRODUCTS or args[-1].dtype.to_real() != torch.float32:
            return function(*args, **kwargs)
        *base, first, second = args
        result = _product(first, second)
        if base:
            result = base[0] * kwargs.get("beta", 1) + result * kwargs.get("alpha", 1)
        return base[0].copy_(result) if kind is _ATEN.baddbmm_ else result

"""What a CPU can show of collectives on other devices."""

import pytest
import torch
import torch.distributed as dist

from rsto_torch._shards.collectives import summed


@pytest.mark.cpu_only
def test_an_offloaded_tensor_is_reduced_on_the_device_of_its_group(monkeypatch):
    class Moved(torch.Tensor):
        def to(self, device):
            moves.append(device)
            return self.clone()

    moves, reduced = [], []
    monkeypatch.setattr(dist, "get_backend_config", lambda group: group)
    monkeypatch.setattr(dist, "all_reduce", lambda t, op, group: reduced.append(t.mul_(2)))
    total = summed(torch.ones(2).as_subclass(Moved), ["cuda:nccl", "cpu:gloo,cuda:nccl"])
    assert moves == ["cuda"] and len(reduced) == 2 and total.tolist() == [4, 4]

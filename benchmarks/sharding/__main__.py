"""Print the tables of docs/sharding.md: ``python -m benchmarks.sharding``.

``ranks`` steps real processes over gloo on the loopback interface. ``large`` steps meta tensors
as the first of 64 ranks of torch's fake process group.
"""

import argparse
import os
import socket
import tempfile

import torch
import torch.distributed as dist
from torch.testing._internal.distributed.fake_pg import FakeStore

import rsto_torch as rsto
from benchmarks.sharding.counts import LARGE, SMALL, count, layers, transformer


def _row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def _header(*titles: str) -> None:
    _row(*titles)
    print("|---" * len(titles) + "|", flush=True)


def _one_rank(rank: int, ranks: int, store: str) -> None:
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{store}", rank=rank, world_size=ranks)
    for name, arguments in SMALL.items():
        most = torch.tensor(count(layers(*arguments), rsto.RiemannianAdam))
        dist.all_reduce(most, dist.ReduceOp.MAX)
        collectives, *sizes = most.tolist()
        if rank == 0:
            _row(name, ranks, collectives, *(f"{size / 2**10:,.0f}" for size in sizes))
    dist.destroy_process_group()


def real_ranks() -> None:
    """The largest count of any rank, for 1, 2 and 4 processes."""
    os.environ["GLOO_SOCKET_IFNAME"] = next(n for _, n in socket.if_nameindex() if n[:2] == "lo")
    _header("Weights", "Ranks", "Collectives", "Sent, KiB", "Weights and state, KiB", "Peak, KiB")
    for ranks in (1, 2, 4):
        with tempfile.TemporaryDirectory() as folder:
            arguments = ranks, f"{folder}/store"
            torch.multiprocessing.start_processes(_one_rank, arguments, ranks, start_method="fork")


def large_model() -> None:
    """The first rank's counts."""
    dist.init_process_group("fake", store=FakeStore(), rank=0, world_size=64)
    _header("Blocks' matrices", "Collectives", "Sent, GiB", "Weights and state, GiB", "Peak, GiB")
    for name, (manifold, method) in LARGE.items():
        collectives, *sizes = count(transformer(manifold), method)
        _row(name, collectives, *(f"{size / 2**30:.2f}" for size in sizes))
    dist.destroy_process_group()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("ranks", "large"))
    only = parser.parse_args().only
    for part, table in (("ranks", real_ranks), ("large", large_model)):
        if only in (None, part):
            table()
            print()

"""What a step sends and keeps, by the benchmark's own count."""

from unittest import mock

import pytest
import torch
import torch.distributed as dist

import rsto_torch as rsto
from benchmarks.sharding.counts import count, layers
from benchmarks.sharding.meter import Meter
from tests.optim.distributed.checks.common import check
from tests.optim.distributed.checks.zoo import USUAL, Run


def metered(name, kinds, **options):
    """Two steps, of which the first also checks the weights."""
    run = Run(name, kinds, **options)
    with Meter() as meter:
        run.train(2)
    return meter


@check([2], "RiemannianMuon", "RASA", "RSVRG")
def a_tall_matrix_is_never_gathered(name):
    def sent(rows):
        kinds = {"tall": ((rows, 3), rsto.Stiefel(), 0), "unit": ((rows, 3), rsto.Sphere(0), 0)}
        meter = metered(name, kinds, lr=1e3 if name == "RSVRG" else 1e-3)  # so by the safe route
        assert set(meter.collectives) == {"allreduce_"}
        return meter.sent

    assert sent(16) == sent(256)


@check([2])
def the_proximal_solve_sends_no_rows():
    meter = metered("RProxSGD", {"tall": ((4096, 3), rsto.Stiefel(), 0)}, lr=1e-3)
    assert set(meter.collectives) == {"allreduce_"} and meter.sent < 4096


@check([2], "RiemannianAdam", "RSRM")
def collectives_do_not_grow_with_the_parameters(name):
    def collectives(copies):
        kinds = {key: USUAL[key] for key in ("tall", "spd", "columns", "plain")}
        kinds |= {"large": ((2**15, 2), rsto.Stiefel(), 0), "big": ((2**16,), None, 0)}
        kinds = {f"{key} {i}": kind for key, kind in kinds.items() for i in range(copies)}
        return metered(name, kinds, max_grad_norm=0.01).collectives

    assert collectives(1) == collectives(3)


@check([2])
def whole_matrices_are_shared_out():
    kinds = {f"{n} {i}": ((n, n), rsto.Stiefel(), 0) for n, k in ((4, 3), (5, 1)) for i in range(k)}
    run = Run("RSGD", kinds).train(1)
    with mock.patch("torch.linalg.cholesky_ex", wraps=torch.linalg.cholesky_ex) as factorise:
        run.train(1)
    assert sum(len(call.args[0]) for call in factorise.call_args_list) == 2


@check([2, 4])
def memory_falls_with_the_ranks():
    for shape in ((256, 16), (64, 64)):
        counts = count(layers(4, *shape, rsto.Stiefel()), rsto.RiemannianAdam)
        whole = 4 * 2 * 4 * shape[0] * shape[1]  # four weights and their momenta, in float32
        assert counts.kept == pytest.approx(whole / dist.get_world_size(), rel=0.01)


@check([2, 4], (96, 80), (80, 96), (80, 80))
def muon_on_a_sphere_sends_two_half_precision_shards(*shape):
    def muon(params, lr):
        return rsto.RiemannianMuon(params, lr, precision="mixed")

    ranks = dist.get_world_size()
    sent = count(layers(4, *shape, rsto.Sphere(None, "learn")), muon).sent
    exchange = 2 * 2 * (4 * shape[0] * shape[1] // ranks) * (ranks - 1) // ranks
    assert exchange <= sent < 1.02 * exchange


@check([2])
def a_nearly_square_matrix_is_exchanged_since_its_sums_would_send_more():
    def sent(rows):
        return count(layers(2, rows, 80, rsto.Stiefel()), rsto.RiemannianAdam).sent

    assert sent(100) < sent(200) < 1.1 * sent(320) and sent(320) == sent(640)

"""The runner, the tuner, the store and the tables that all benchmarks share."""

import json
import math

import pytest

from benchmarks.data import DataError
from benchmarks.harness import store, tables
from benchmarks.harness.runner import Meter, curve_of, follow
from benchmarks.harness.tuning import search


def run(marks, floor=-math.inf, fails_at=None):
    meter = Meter(10, passes=2)

    def steps():
        while True:
            meter.charge(3)
            if meter.evaluations == fails_at:
                raise FloatingPointError
            yield

    return curve_of(follow(steps(), meter, lambda: 100 - meter.evaluations, marks, floor))


def test_a_run_stops_at_its_budget_its_floor_or_a_failure():
    assert run([0, 0.1, 0.12, 0.5])["passes"] == [0, 0.3, 1.2, 1.8]
    assert run(None, floor=91)["figure"] == [97, 94, 91]
    assert run([0.25, 0.75], fails_at=9)["figure"] == [94, math.inf]


def test_the_search_walks_to_a_distant_minimum_in_all_settings():
    def score(each):
        return math.log(each["a"] / 0.3) ** 2 + math.log(each["b"]) ** 2 - (each["kind"] == 2)

    found = search(score, {"a": 0.03, "b": 10}, [{"kind": kind} for kind in range(3)], most=40)
    assert found["settings"] == {"a": 0.3, "b": 1.0, "kind": 2} and found["bracketed"]
    assert len({str(each) for each, _ in found["tried"]}) == len(found["tried"])


@pytest.mark.parametrize("best", [0.07, 1, 15])
def test_refinements_narrow_the_step(best):
    found = search(lambda s: abs(math.log(s["lr"] / best)), {"lr": 1}, factor=4, refinements=2)
    assert 2**-0.25 < found["settings"]["lr"] / best < 2**0.25 and found["bracketed"]


def test_the_search_leaves_a_region_that_diverges_and_reports_an_edge():
    found = search(lambda s: math.inf if s["lr"] > 0.02 else -s["lr"], {"lr": 1})
    assert found["settings"] == {"lr": 0.01} and found["bracketed"]
    assert not search(lambda s: s["lr"], {"lr": 1}, most=6)["bracketed"]


def test_the_search_follows_a_valley_and_ignores_gains_within_the_margin():
    def valley(each):
        along, across = math.log2(each["a"] * each["b"]), math.log2(each["a"] / each["b"])
        return (along - 6) ** 2 / 100 + across**2

    start = {"a": 1, "b": 1}
    assert search(valley, start, factor=2)["settings"] == start
    assert search(valley, start, factor=2, valleys=True, most=60)["settings"] == {"a": 8, "b": 8}
    found = search(lambda s: 1 / s["lr"], {"lr": 1}, factor={"lr": 2}, margin=0.2)
    assert found["settings"] == {"lr": 4} and found["bracketed"]


def test_runs_on_other_data_are_moved_aside(tmp_path):
    store.open_for(path := tmp_path / "task.json", {"samples": 1}).put("run", 5)
    assert store.open_for(path, {"samples": 1}).records["run"] == 5
    assert store.open_for(path, {"samples": 2}).records == {"about": {"samples": 2}}
    (aside,) = set(tmp_path.iterdir()) - {path}
    assert store.read(aside) == {"about": {"samples": 1}, "run": 5}


def test_a_store_keeps_infinities_and_other_writers_records(tmp_path):
    first, second = (store.Store(tmp_path / "new" / "results.json") for _ in range(2))
    first.put("a", {"figure": [1.5, math.inf, -math.inf]})
    assert second.once("b", lambda: 2) == 2 == second.once("b", lambda: 3)
    assert store.read(first.path) == {"a": {"figure": [1.5, math.inf, -math.inf]}, "b": 2}
    json.loads(first.path.read_text(), parse_constant=pytest.fail)


@pytest.mark.parametrize("content", [b"", b'{"a": ', b"[1]", b"\xff\xfe"])
def test_a_file_that_is_not_results_is_named_and_left(content, tmp_path):
    (path := tmp_path / "results.json").write_bytes(content)
    with pytest.raises(DataError, match="results.json is not a file of results"):
        store.Store(path)
    assert path.read_bytes() == content


def test_a_difference_within_the_spreads_is_a_tie():
    assert tables.verdict([1, 2, 3], [2.5, 3.5, 4.5]) == "tie"
    assert tables.verdict([1, 2, 3], [4, 5, 6]) == "win"
    assert tables.verdict([1, math.inf], [4, 5]) == "loss"
    assert tables.mean_and_spread([1, math.inf], 1) == "1 of 2 diverge"

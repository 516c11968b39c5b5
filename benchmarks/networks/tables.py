"""Tables of stored results. Every choice among runs is made by their validation figures."""

import math
import statistics
from collections.abc import Iterator
from typing import Any

from benchmarks.harness.tables import mean_and_spread, table, verdict
from benchmarks.networks.methods import FOR_LENGTH, METHODS, OFF_DEFAULT
from benchmarks.networks.study import (
    LENGTHS,
    PRECISIONS,
    SHORTER,
    SIZES,
    Record,
    describe,
    lead,
    mean_validation,
)
from benchmarks.networks.tasks import HELD_OUT, ORDINARY

Results = dict[str, Any]  # one task's file
Row = list[Any]
OURS = [name for name, method in METHODS.items() if method.role == "ours"]


def runs(results: Results, method: str, **variant: Any) -> list[Record]:
    """A method's runs of one kind, leaving out those with steps that a later search replaced."""
    tuned = results.get(f"search / {method}")
    name = f"run / {method} / " + (f"{describe(tuned['settings'] | variant)} / " if tuned else "")
    found = [record for key, record in results.items() if key.startswith(name)]
    return [record for record in found if describe(record["variant"]) == describe(variant)]


def _tests(found: list[Record]) -> list[float]:
    return [run["test"] for run in found]


def _cell(results: Results, found: list[Record]) -> str:
    if not found:
        return ""
    return mean_and_spread(_tests(found), 2 if "%" in results["about"]["metric"] else 3)


def best(results: Results, role: str) -> str | None:
    """The method in this role with the best validation figure."""
    present = [name for name, m in METHODS.items() if m.role == role and runs(results, name)]
    return min(present, key=lambda name: mean_validation(runs(results, name)), default=None)


def _title(task: str) -> str:
    return task + " †" * (task in HELD_OUT)


def _compared(every: dict[str, Results]) -> Iterator[tuple[str, Results, str]]:
    for task, results in every.items():
        if (peer := best(results, "peer")) and task != "small":
            yield task, results, peer


def _judged(results: Results, ours: list[Record], theirs: list[Record]) -> str:
    if not (ours and theirs):
        return _cell(results, ours) or "not measured"
    return f"{_cell(results, ours)}, {verdict(_tests(ours), _tests(theirs))}"


def _beside(every: dict[str, Results], role: str, variant: dict[str, Any]) -> str:
    """One variant of ours, beside the best method in a role."""
    rows: list[Row] = [["task", f"best {role}", *(METHODS[name].label for name in OURS)]]
    for task, results, _ in _compared(every):
        rival = best(results, role)
        theirs = runs(results, rival) if rival else []
        cells = (_judged(results, runs(results, name, **variant), theirs) for name in OURS)
        title = f"{_title(task)}: {results['about']['metric']}"
        rows.append([title, _cell(results, theirs), *cells])
    return table(rows)


def overview(every: dict[str, Results]) -> str:
    """Our defaults beside the best peer that keeps the constraint."""
    return _beside(every, "peer", {})


def for_length(every: dict[str, Results]) -> str:
    """The same, with the run's length given."""
    return _beside(every, "peer", FOR_LENGTH[0])


def learnt(every: dict[str, Results]) -> str:
    """With learnt sizes too, beside the best method that has no constraint."""
    return _beside(every, "unconstrained", FOR_LENGTH[1])


def catch_up(every: dict[str, Results]) -> str:
    """The shortest schedule on which one-pass RSRM matches the best peer, and its time."""
    rows: list[Row] = [["task", "best peer", "its test figure", "ours", "gradients", "time"]]
    for task, results, peer in _compared(every):
        theirs, seconds = runs(results, peer), results.get("seconds", {})
        tried = {share: runs(results, "one-pass", length=share) for share in LENGTHS}
        tried[1.0] = runs(results, "one-pass")
        goal, cells = mean_validation(theirs), ["not reached", "", ""]
        if enough := [share for share, r in tried.items() if r and mean_validation(r) <= goal]:
            pace = seconds.get("one-pass", math.nan) / seconds.get(peer, math.nan)
            time = "" if math.isnan(pace) else f"{enough[0] * pace:.0%}"
            cells = [_cell(results, tried[enough[0]]), f"{enough[0]:.0%}", time]
        rows.append([_title(task), METHODS[peer].label, _cell(results, theirs), *cells])
    return table(rows)


def robustness(every: dict[str, Results]) -> str:
    """The worst seed's test figure, at a third and at three times the default steps."""
    rows: list[Row] = [["task", *(METHODS[name].label for name in OURS)]]
    for task, results, _ in _compared(every):
        pairs = ([runs(results, name, **variant) for variant in OFF_DEFAULT] for name in OURS)
        cells = ("; ".join(f"{max(_tests(r)):.3g}" for r in pair if r) for pair in pairs)
        rows.append([_title(task), *(cell.replace("inf", "diverges") for cell in cells)])
    return table(rows)


def rivals(every: dict[str, Results]) -> str:
    """Ours, untuned, beside tuned Muon and AdamW on ordinary models."""
    labels = "AdamW", "Muon", "Muon, split", "ours", f"on {SHORTER:.0%} of the steps", "its time"
    rows: list[Row] = [["task", *labels]]
    for task in ORDINARY:
        results = every.get(task, {})
        muon, seconds = runs(results, "tuned-muon"), results.get("seconds", {})

        def cell(method: str, **variant: Any) -> str:
            theirs = muon if METHODS[method].role == "hidden" else []
            return _judged(results, runs(results, method, **variant), theirs)

        known = seconds.keys() >= {"hidden", "tuned-muon"}
        time = f"{seconds['hidden'] / seconds['tuned-muon']:.2f}" if known else ""
        theirs = map(cell, ("tuned-adamw", "tuned-muon", "split-muon"))
        rows.append([_title(task), *theirs, cell("hidden"), cell("hidden", length=SHORTER), time])
    return table(rows)


def transfer(every: dict[str, Results]) -> str:
    """What the default steps lose to the best multiple of them, which is in brackets."""
    rows: list[Row] = [["task", "half the width", "twice", "a third of the length", "three times"]]
    for task, results in every.items():
        if all(found := [results.get(f"transfer / {describe(size)}") for size in SIZES]):
            scores = [[score for _, score in search["tried"]] for search in found]
            pairs = zip(scores, (search["settings"]["scale"] for search in found), strict=True)
            rows.append([_title(task), *(f"{s[0] - min(s):.3f} ({best:.2g})" for s, best in pairs)])
    return table(rows)


def precisions(every: dict[str, Results]) -> str:
    """One method of ours on each task, in full and in mixed precision."""
    rows: list[Row] = [["task", "method", *PRECISIONS, "verdict", "distances"]]
    for task, results in every.items():
        method, variant = lead(task)
        full, mixed = both = [runs(results, method, **variant, precision=p) for p in PRECISIONS]
        if full and mixed:
            distances = "; ".join(f"{max(r['distance'] for r in found):.0e}" for found in both)
            cells = *(_cell(results, found) for found in both), verdict(_tests(mixed), _tests(full))
            rows.append([task, METHODS[method].label, *cells, distances])
    return table(rows)


def lengths(every: dict[str, Results]) -> str:
    """What the best peer gains on validation data from a schedule of twice the length."""
    rows: list[Row] = [
        ["task", "batch", "gradients", "passes", "validation", "at twice the length"]
    ]
    for task, results, peer in _compared(every):
        about, longer = results["about"], runs(results, peer, length=2.0)
        passes = about["gradients"] * about["batch"] / about["samples"]
        usual = mean_and_spread([run["figure"][-1] for run in runs(results, peer)], 3)
        sizes = about["batch"], f"{about['gradients']:,}", f"{passes:.1f}"
        rows.append(
            [_title(task), *sizes, usual, f"{mean_validation(longer):.3f}" if longer else ""]
        )
    return table(rows)


def _steps(results: Results, method: str) -> str:
    if (found := results.get(f"search / {method}")) is None:
        return "stored" if METHODS[method].start else "defaults"
    steps, edge = found["settings"], "" if found["bracketed"] else ", at an edge"
    more = f"; {steps['decay']:.1g}, {1 - steps['forgetting']:.3g}" if "decay" in steps else ""
    return f"{steps['lr']:.1g}, {steps['adam_lr']:.1g}{more} ({len(found['tried'])}{edge})"


def _milliseconds(results: Results, method: str) -> str:
    seconds = results.get("seconds", {}).get(method)
    return "" if seconds is None else f"{1e3 * seconds:.1f}"


def sweeps(results: Results) -> Iterator[tuple[str, dict[str, Any], list[Record]]]:
    """Each method's runs with a penalty, by their variant."""
    for method in METHODS:
        found = [r["variant"] for k, r in results.items() if k.startswith(f"run / {method} / ")]
        variants = {describe(v): v for v in found if "mu" in v and "precision" not in v}.values()
        order = ("scale", "total_steps", "penalty", "mu")
        for variant in sorted(variants, key=lambda v: [v.get(key, 0) for key in order]):
            if chosen := runs(results, method, **variant):
                yield method, variant, chosen


def _sparse(results: Results) -> Iterator[Row]:
    yield ["method", "steps (trials)", "penalty", "zeros, %", "test error, %", "distance"]
    for method, variant, found in sweeps(results):
        steps = _steps(results, method)
        if "scale" in variant:
            steps = f"{variant['scale']:.2g} × defaults, {variant['length']:.0%} of the length"
        if "total_steps" in variant:
            steps = "`total_steps`"
        zeros = mean_and_spread([run["zeros"] for run in found], 1)
        cells = f"`{variant['penalty']}({variant['mu']})`", zeros, _cell(results, found)
        yield [METHODS[method].label, steps, *cells, f"{max(r['distance'] for r in found):.0e}"]


def _dense(results: Results) -> Iterator[Row]:
    yield ["method", "steps (trials)", results["about"]["metric"], "ms a gradient", "distance"]
    for name, method in METHODS.items():
        if found := runs(results, name):
            cells = _steps(results, name), _cell(results, found), _milliseconds(results, name)
            yield [method.label, *cells, f"{statistics.median(r['distance'] for r in found):.0e}"]


def section(task: str, results: Results) -> str:
    """Every method on one task."""
    rows = (_sparse if task == "sparse" else _dense)(results)
    return table(row[: -1 if task in ORDINARY else None] for row in rows)  # they have no distance


#: Each fills the part of the page that has its name.
SUMMARIES = (
    *(rivals, transfer, overview, for_length, learnt),
    *(catch_up, robustness, precisions, lengths),
)

"""Compare lr="auto" with the best step of a half-decade grid. Prints a markdown table.

    python -m benchmarks.auto [--data mnist.npz a9a.npz eeg_covariances.npz jester.npz] [--quick]

Files are recognised by those names. Results are kept in ``--out``, and a case that is already
there is not run again: delete the file to repeat everything, or pass ``--again`` after a change
to the rule.
"""

import argparse
import itertools
import math
import statistics
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from benchmarks.auto.problems import HELD_OUT, SETTLED, load
from benchmarks.auto.runs import Case, Outcome, best_step, run
from benchmarks.data import DataError
from benchmarks.harness.store import Store

FILES = ("mnist", "a9a", "eeg_covariances", "jester")
COUNT = 1000
EPOCHS = {10: 12, 100: 40}  # by batch size; lr="auto" may take three times as many
#: Where the climb over the grid 10**(k/2) starts for batch 100; one lower for batch 10.
STARTS = dict(zip((*SETTLED, *HELD_OUT), (0, 0, -4, -2, 0, -1, -7, -3), strict=True))

Results = dict[str, dict[str, Any]]


def _methods(problem: str) -> tuple[str, ...]:
    return "RSVRG", "RProxSPB" if problem == "sparse-pca" else "RSPIDER", "RSRM"


def _key(case: Case) -> str:
    return " ".join(map(str, case))


def _ratio(result: dict[str, Any]) -> float:
    """Auto's gradient evaluations over the best step's; infinite if it never got there."""
    grid, auto = Outcome(*result["grid"]), Outcome(*result["auto"])
    return auto.passes / max(grid.passes, 1e-9) if auto.error <= grid.error else math.inf


def report(results: Results) -> str:
    """The median and the worst ratio over the seeds, and the totals of each half."""
    lines = ["| problem | batch | RSVRG | RSPIDER or RProxSPB | RSRM |", "|---" * 5 + "|"]
    ratios: dict[tuple[str, str, int], list[float]] = {}
    for key, result in results.items():
        problem, method, batch, _ = key.split()
        ratios.setdefault((problem, method, int(batch)), []).append(_ratio(result))
    for problem, batch in itertools.product((*SETTLED, *HELD_OUT), EPOCHS):
        found = [ratios.get((problem, method, batch)) for method in _methods(problem)]
        if all(found):
            cells = [f"{statistics.median(r):.2f} ({max(r):.2f})" for r in found if r]
            lines.append(f"| {problem} | {batch} | {' | '.join(cells)} |".replace("inf", ">3"))
    lines += ["", "| problems | cases | diverged | within 1.5× | within 3× |", "|---" * 5 + "|"]
    for title, names in (("settled on", SETTLED), ("held out", HELD_OUT), ("all", STARTS)):
        if chosen := [result for key, result in results.items() if key.split()[0] in names]:
            diverged = sum(not Outcome(*result["auto"]).last <= 1 for result in chosen)
            near, far = (sum(_ratio(result) <= limit for result in chosen) for limit in (1.5, 3))
            share = f"{near} ({near / len(chosen):.0%})"
            lines.append(f"| {title} | {len(chosen)} | {diverged} | {share} | {far} |")
    return "\n".join(lines)


def main(argv: Sequence[str] | None = None) -> None:
    """Run the cases that are missing, and print the tables."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, nargs="+", default=[])
    parser.add_argument("--problems", nargs="+", choices=STARTS, default=list(STARTS))
    parser.add_argument("--out", type=Path, help="default: runs/auto.json")
    parser.add_argument("--again", action="store_true", help="repeat the runs of lr='auto'")
    parser.add_argument("--quick", action="store_true", help="tiny runs, to see that it works")
    arguments = parser.parse_args(argv)
    files = {path.stem: path for path in arguments.data}
    if unknown := files.keys() - set(FILES):
        parser.error(f"--data files must be named after one of {FILES}, not {sorted(unknown)}")
    out = arguments.out or Path("runs", "auto-quick.json" if arguments.quick else "auto.json")
    try:
        store = Store(out)
    except DataError as error:
        parser.error(str(error))
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", 'lr="auto" cannot measure')
    batches, seeds = ([100], [0]) if arguments.quick else (list(EPOCHS), [0, 1, 2])
    for name in arguments.problems:
        problem = load(name, files, 200 if arguments.quick else COUNT)
        cases = list(itertools.product([name], _methods(name), batches, seeds))
        for case in tqdm(map(Case._make, cases), name, len(cases), disable=None):
            epochs = 2 if arguments.quick else EPOCHS[case.batch]
            results = store.records
            result = results.get(_key(case), {})
            if "grid" not in result:
                known = results.get(_key(case._replace(seed=0))) or results.get(
                    _key(case._replace(method="RSVRG"))
                )
                start = known["exponent"] if known else STARTS[name] - (case.batch == 10)
                result["exponent"], result["grid"] = best_step(problem, case, epochs, start)
            if "auto" not in result or arguments.again:
                result["auto"] = run(problem, case, "auto", 3 * epochs, result["grid"][0])
            store.put(_key(case), result)
    print(report({key: result for key, result in store.records.items() if "auto" in result}))


if __name__ == "__main__":
    main()

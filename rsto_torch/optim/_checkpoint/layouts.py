"""Open the state of a network whose weights are now cut, or grouped, in another way."""

from functools import partial

from rsto_torch.manifolds import Blocks, Sphere
from rsto_torch.manifolds._fixed_norm import FixedNormSpace
from rsto_torch.optim._checkpoint.format import Saved
from rsto_torch.optim._chunks.stack import Write
from rsto_torch.optim._groups.checks import Group


def regrouped(saved: Saved, groups: list[Group]) -> Saved:
    """Part a single group, if this optimizer has put the same vectors into a second."""
    shapes, found = saved.get("parameters", ()), saved.get("param_groups", ())
    vectors = [shape is not None and len(shape[0]) < 2 for shape in shapes]
    own = [[p.ndim < 2 for p in group["params"]] for group in groups]
    if len(found) != 1 or own != [[False] * vectors.count(False), [True] * vectors.count(True)]:
        return saved
    if "recipe" in saved or saved.get("optimizer") != "RiemannianMuon":
        return saved
    places = [[i for i, vector in enumerate(vectors) if vector is kind] for kind in (False, True)]
    lists = [key for key in ("params", "param_names") if key in found[0]]
    parts = [found[0] | {key: [found[0][key][i] for i in part] for key in lists} for part in places]
    return {**saved, "param_groups": parts, "parameters": [shapes[i] for p in places for i in p]}


def join_cut_weights(saved: Saved, groups: list[Group]) -> list[Write]:
    """Put a weight back on the one sphere that its state is of, if `constrain_hidden` has cut it.

    That changes no value, and the run goes on exactly. Returns what takes it back.
    """
    undo: list[Write] = []
    params = (p for group in groups for p in group["params"])
    for parameter, was in zip(params, saved.get("parameters", ()), strict=False):
        cut = getattr(parameter, "manifold", None)
        if isinstance(cut, Blocks) and was is not None and was[1] == FixedNormSpace.kind:
            inner, *others = cut.manifolds
            if not others and isinstance(inner, Sphere) and inner._radius is None:
                undo.append(partial(setattr, parameter, "manifold", cut))
                parameter.manifold = inner
    return undo

"""Save and load through torch's own methods, so that the user's hooks run as they do there."""

import copy
from collections.abc import Callable
from typing import Any

from torch import Tensor

from rsto_torch.optim._checkpoint import format, imports, layouts, portable, version1, version2
from rsto_torch.optim._checkpoint.format import FORMAT_VERSION, Saved
from rsto_torch.optim._core import Core
from rsto_torch.optim._hosts import dcp


def save(optimizer: Core, torchs: Callable[[], Saved]) -> Saved:
    """Our ``state_dict``, given torch's method."""
    members = {id(p) for group in optimizer.param_groups for p in group["params"]}
    strays = [p for p in optimizer.state if isinstance(p, Tensor) and id(p) not in members]
    aside = {p: optimizer.state.pop(p) for p in strays}  # torch cannot number these
    try:
        with optimizer.register_state_dict_post_hook(_saved, prepend=True):
            return torchs()
    finally:
        optimizer.state.update(aside)


def _saved(optimizer: Any, state_dict: Saved) -> Saved:
    saved = format.saved(optimizer, state_dict)
    return saved if optimizer._owner or not dcp.is_calling() else portable.packed(optimizer, saved)


def load(optimizer: Core, saved: Saved, torchs: Callable[[Saved], None]) -> None:
    """Load a state, given torch's method. That gets an empty one, as it would round the master
    copies, and replace the dicts that the caller holds."""
    own: dict[str, Any] = {"state": optimizer.state, "param_groups": optimizer.param_groups}
    found: list[Any] = []
    undo: list[Callable[[], Any]] = []

    def read(_: Any, saved: Saved) -> Saved:
        found.append(_restored(optimizer, saved, undo))
        groups = [{**format.options(g), "params": range(len(g["params"]))} for g in found[0][0]]
        return {"state": {}, "param_groups": groups}

    def put(groups: Any, state: Any, progress: Any, tuning: Any, unnamed: Any) -> None:
        kept: Any = optimizer.state, optimizer._progress, optimizer._tuning, *optimizer.param_groups
        for target, new in zip(kept, (state, progress, tuning, *groups), strict=True):
            target.clear()
            target.update(new)
        optimizer._checked[:] = map(dict, groups)
        optimizer._plan.restart(unnamed)

    def install(_: Any) -> None:
        vars(optimizer).update(own)
        held = dict(optimizer.state), dict(optimizer._progress), dict(optimizer._tuning)
        earlier = list(map(dict, optimizer.param_groups)), *held, optimizer._plan.unnamed
        *restored, install_recipe = found[0]
        put(*restored)
        try:
            optimizer._current_plan()
        except ValueError:  # the saved options do not go with this optimizer's own
            put(*earlier)
            raise
        install_recipe()

    before = optimizer.register_load_state_dict_pre_hook(read)
    after = optimizer.register_load_state_dict_post_hook(install, prepend=True)
    try:
        torchs(dcp.with_dropped_entries(dict(saved), portable.HEADER))
    except BaseException:
        vars(optimizer).update(own)
        for write in undo:
            write()
        raise
    finally:
        before.remove()
        after.remove()


def _restored(optimizer: Core, saved: Saved, undo: list[Any]) -> tuple[Any, ...]:
    """Check a state of any version or library, and copy it. ``undo`` gets all that has changed."""
    name, groups = optimizer._method_name, optimizer.param_groups
    saved = portable.unpacked(saved, groups)
    if imports.is_from(optimizer._imports, saved):
        saved = imports.translated(saved, name, groups)
    saved = layouts.regrouped(saved, groups)
    undo += layouts.join_cut_weights(saved, groups)
    format.check(saved, name, groups)
    if saved["format_version"] == 1:
        saved = version1.upgraded(saved)
    groups = format.restored_groups(optimizer, saved)
    upgrade = None if saved["format_version"] == FORMAT_VERSION else version2.upgraded
    state = format.restored_state(optimizer, saved, groups, upgrade)
    progress, tuning = copy.deepcopy(saved["progress"]), format.restored_tuning(saved, groups)
    install_recipe = optimizer._restore_recipe(saved, groups)
    return groups, state, progress, tuning, saved.get("entries", ()), install_recipe

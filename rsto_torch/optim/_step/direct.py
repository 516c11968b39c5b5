"""Direct: clip the estimates, and let each rule turn its own into a direction."""

from rsto_torch.optim._step.work import Work, joint


def direct(works: list[Work]) -> None:
    """Fill in each direction."""
    clipped: dict[float, list[Work]] = {}
    for work in works:
        if work.group["max_grad_norm"] is not None:
            clipped.setdefault(float(work.group["max_grad_norm"]), []).append(work)
    for limit, members in clipped.items():
        _clip(members, limit)
    for work in works:
        rule, state = work.rule, work.reading.state
        work.direction, changes = rule.update(work.estimate, work.sample, state, work.group)
        if changes:
            work.state.update(changes)
            work.watched += [changes[key] for key in rule.watched if key in changes]


def _clip(works: list[Work], limit: float) -> None:
    """Only the step is clipped: a clipped memory would bias every later estimate."""
    norm = joint(works, lambda work: work.space.dot(work.estimate, work.estimate)).sqrt()
    factor = (limit / norm).clamp(max=1)
    works[0].watched.append(norm)
    for work in works:
        estimate = work.estimate * factor.to(work.stack.device)
        if work.sample.is_riemannian(work.estimate):
            work.sample.riemannian = estimate
        work.unclipped, work.estimate = work.estimate, estimate

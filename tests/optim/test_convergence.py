"""Every sensible pair of an estimator and a rule solves PCA."""

import pytest
import torch

import rsto_torch as rsto

PERIOD, STEPS = 8, 160
ESTIMATORS = {
    "plain": (rsto.RSGD, {}),
    "momentum": (rsto.RSGD, dict(momentum=0.7, dampening=0.7)),
    "recursive": (rsto.RSRM, dict(lr_power=0, rho=0.5, rho_power=0.3)),
    "one_pass": (rsto.RSRM, dict(lr_power=0, rho=0.3, rho_power=0, one_pass=True, correction=0.1)),
    "svrg": (rsto.RSVRG, {}),
    "spider": (rsto.RSPIDER, {}),
}
RULES = {
    "plain": (0.1, {}),
    "adam": (0.03, dict(precondition="adam")),
    "rasa": (0.02, dict(precondition="rasa", beta=0.9)),
    "orthogonal": (0.1, dict(precondition="orthogonal")),
    "normalize": (0.1, dict(normalize=True)),
    "prox": (0.1, dict(prox=rsto.L1(0.4))),
}
PAIRS = [(e, r) for e in ESTIMATORS for r in RULES if r != "normalize" or e == "spider"]
PAIRS.remove(("plain", "orthogonal"))  # the polar factor of one batch's gradient is biased


@pytest.mark.parametrize(("estimator", "rule"), PAIRS)
def test_every_pair_converges(estimator, rule):
    scales = torch.tensor([2.0, 1.7, 1, 0.8, 0.6, 0.5], dtype=torch.float64)
    batches = torch.randn(PERIOD, 40, 6, dtype=torch.float64) * scales
    covariances = batches.mT @ batches / 40
    covariance = covariances.mean(0)
    w = rsto.StiefelParameter.random(6, 2, dtype=torch.float64)

    def gradient_of(matrix):
        return lambda: setattr(w, "grad", -2 * matrix @ w.detach())

    (cls, options), (lr, rule_options) = ESTIMATORS[estimator], RULES[rule]
    reduced = estimator in ("svrg", "spider")
    if reduced:
        options = dict(period=PERIOD, full_closure=gradient_of(covariance))
    if rule == "prox" and cls is rsto.RSGD:
        cls = rsto.RProxSGD
    optimizer = cls([w], lr, **options, **rule_options)
    # Only a variance-reduced estimate, with a move that shrinks with it, needs no decay.
    exact = reduced and rule not in ("orthogonal", "normalize")
    for step in range(STEPS):
        optimizer.param_groups[0]["lr"] = lr if exact else lr * (1 - step / STEPS) ** 2
        optimizer.step(gradient_of(covariances[step % PERIOD]))
    x = w.detach()
    if rule == "prox":
        gap = rsto.tangent_prox(x, -2 * covariance @ x, 1.0, rsto.L1(0.4)).direction.square().sum()
    else:
        gap = 1 - (x.T @ covariance @ x).trace() / torch.linalg.eigvalsh(covariance)[-2:].sum()
    assert gap < (1e-10 if exact and rule != "prox" else 1e-3)

"""Every named optimizer, behind one way of building and running it."""

import rsto_torch as rsto

NAMES = ["RSGD", "RiemannianAdam", "RASA", "RiemannianMuon", "RProxSGD"]
PAIRED = ["RSRM", "RSVRG", "RSPIDER", "RProxSPB"]
NAMES += PAIRED


def build(name, params, lr, full_closure, period=4, **options):
    if name in ("RSVRG", "RSPIDER", "RProxSPB"):
        options.update(period=period, full_closure=full_closure)
    if name == "RSGD":
        options.setdefault("momentum", 0.5)
    return getattr(rsto, name)(params, lr, **options)


def closure_of(loss_fn, *arguments):
    def closure():
        loss = loss_fn(*arguments)
        loss.backward()
        return loss

    return closure

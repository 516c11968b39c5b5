"""The optimizers: each is a gradient estimator, a step rule and one shared step loop."""

from rsto_torch.optim import theory
from rsto_torch.optim._declarations import Option
from rsto_torch.optim.adam import RiemannianAdam
from rsto_torch.optim.base import RiemannianOptimizer
from rsto_torch.optim.estimators import Estimator, Sample
from rsto_torch.optim.full_pass import full_pass
from rsto_torch.optim.muon import RiemannianMuon
from rsto_torch.optim.output import UniformIterate
from rsto_torch.optim.rasa import RASA
from rsto_torch.optim.rproxsgd import RProxSGD
from rsto_torch.optim.rproxspb import RProxSPB
from rsto_torch.optim.rsgd import RSGD, RiemannianSGD
from rsto_torch.optim.rspider import RSPIDER
from rsto_torch.optim.rsrm import RSRM
from rsto_torch.optim.rsvrg import RSVRG
from rsto_torch.optim.rules import Direction, Rule
from rsto_torch.optim.sampler import AdaptiveBatchSampler
from rsto_torch.optim.schedulers import InverseTimeLR, PowerDecayLR, follow_stages
from rsto_torch.optim.sparse import SparseRiemannianAdam, SparseRiemannianSGD
from rsto_torch.optim.stationarity import stationarity

__all__ = [
    "RASA",
    "RSGD",
    "RSPIDER",
    "RSRM",
    "RSVRG",
    "AdaptiveBatchSampler",
    "Direction",
    "Estimator",
    "InverseTimeLR",
    "Option",
    "PowerDecayLR",
    "RProxSGD",
    "RProxSPB",
    "RiemannianAdam",
    "RiemannianMuon",
    "RiemannianOptimizer",
    "RiemannianSGD",
    "Rule",
    "Sample",
    "SparseRiemannianAdam",
    "SparseRiemannianSGD",
    "UniformIterate",
    "follow_stages",
    "full_pass",
    "stationarity",
    "theory",
]

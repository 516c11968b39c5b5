"""The Triton twins of the references. Importing this imports Triton."""

import torch

from rsto_torch.kernels.jobs import Adam, Job, Muon, Recurrence
from rsto_torch.kernels.triton.adam import PlainAdam, SphereAdam
from rsto_torch.kernels.triton.auto import Follow as Follow
from rsto_torch.kernels.triton.halves import Candidate as Candidate
from rsto_torch.kernels.triton.launch import Twin
from rsto_torch.kernels.triton.narrow import Narrow
from rsto_torch.kernels.triton.orthonormal import OrthonormalMuon
from rsto_torch.kernels.triton.proximal import Subproblem as Subproblem
from rsto_torch.kernels.triton.spheres import SphereMuon


def twin_of(job: Job) -> Twin | None:
    """The kernel for a job, if there is one. They all compute in float32."""
    if isinstance(job.method, Recurrence):
        return twin if (twin := Narrow(job)).held <= job.room else None
    if not job.state or job.state[0][0].dtype is not torch.float32:
        return None
    if isinstance(job.method, Adam):
        return SphereAdam(job) if job.matrices else PlainAdam(job)
    if isinstance(job.method, Muon) and job.matrices:
        return OrthonormalMuon(job) if job.matrices.orthonormal else SphereMuon(job)
    return None

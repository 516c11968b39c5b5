"""Plain torch on batches. It runs on any device, and the other kernels are tested against it."""

from rsto_torch.kernels.jobs import Job, Kernel, Muon
from rsto_torch.kernels.reference.adam import PlainAdam, SphereAdam
from rsto_torch.kernels.reference.muon import OrthonormalMuon, SphereMuon


def reference_of(job: Job, twin: bool = False) -> Kernel:
    """The reference for Muon or Adam. As a Triton kernel's ``twin`` it takes that one's means."""
    if job.matrices is None:
        return PlainAdam(job)
    if not isinstance(job.method, Muon):
        return SphereAdam(job)
    kind = OrthonormalMuon if job.matrices.orthonormal else SphereMuon
    return kind(job, twin)

"""Plain torch on batches. It runs on any device, and the other kernels are tested against it."""

from rsto_torch.kernels.jobs import Job, Kernel, Muon, Recurrence
from rsto_torch.kernels.reference.adam import PlainAdam, SphereAdam
from rsto_torch.kernels.reference.muon import OrthonormalMuon, SphereMuon
from rsto_torch.kernels.reference.narrow import Narrow


def reference_of(job: Job, twin: bool = False) -> Kernel:
    """That of a Triton kernel. As its ``twin`` it takes that one's means."""
    if job.matrices is None:
        return PlainAdam(job)
    if isinstance(job.method, Recurrence):
        return Narrow(job)
    if not isinstance(job.method, Muon):
        return SphereAdam(job)
    kind = OrthonormalMuon if job.matrices.orthonormal else SphereMuon
    return kind(job, twin)

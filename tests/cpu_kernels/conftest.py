import pytest

from rsto_torch.kernels import cpu


@pytest.fixture(params=cpu.TARGETS or ["missing"])
def target(request):
    """Each instruction set that this CPU runs. The test suite needs the kernels to be built."""
    assert cpu.compiled is not None, cpu.missing
    cpu.compiled.use(request.param)
    yield
    cpu.compiled.use(cpu.TARGETS[-1])

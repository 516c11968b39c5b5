import pytest

from rsto_torch import _native


@pytest.fixture(params=_native.TARGETS or ["missing"])
def target(request):
    """Each instruction set that this CPU runs. The test suite needs the kernels to be built."""
    assert _native.kernels is not None, _native.missing
    _native.kernels.use(request.param)
    yield
    _native.kernels.use(_native.TARGETS[-1])

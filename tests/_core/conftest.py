import pytest

from basin._core.linalg import vector


@pytest.fixture(params=vector.instruction_sets())
def instruction_set(request):
    """Runs a test on each build of the vector kernels that this CPU has."""
    vector.use(request.param)
    yield request.param
    vector.use(vector.instruction_sets()[-1])

import pytest

from motes.native import machine, settings


@pytest.fixture(scope="module", autouse=True)
def _native_backend():
    if obstacle := machine.why_not_served():
        pytest.skip(f"there is no native code because of {obstacle}")
    with settings.forced(backend="auto"):
        yield

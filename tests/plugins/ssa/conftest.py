import pytest

from compartmental_plugins.ssa import ensemble


@pytest.fixture(params=["lockstep", "rejection"])
def engine(request, monkeypatch):
    if request.param == "rejection":
        monkeypatch.setattr(ensemble, "fits_in_lanes", lambda network: False)

import pytest


@pytest.fixture
def no_pictures(monkeypatch):
    """Drawing takes longer than solving the small cases."""
    monkeypatch.setattr("dgtime.output.recorder.Recorder.draw", lambda self: None)

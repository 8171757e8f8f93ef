import pytest
import torch


@pytest.fixture(autouse=True)
def _fixed_random_stream():
    torch.manual_seed(1234)


@pytest.fixture
def torch_path(monkeypatch):
    """For a test of what the kernels of the extra `fast` would take over."""
    monkeypatch.setenv("TORCH_CODERIV_FAST", "0")

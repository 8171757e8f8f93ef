import os

import pytest
import torch

os.environ.setdefault("TORCH_CODERIV_FAST", "1")  # The tests wait for the kernels.


@pytest.fixture(autouse=True)
def _fixed_random_stream():
    torch.manual_seed(1234)


@pytest.fixture
def torch_path(monkeypatch):
    """For a test of what the kernels of the extra `fast` would take over."""
    monkeypatch.setenv("TORCH_CODERIV_FAST", "0")


@pytest.fixture(params=["1", "0"], ids=["fast", "torch"])
def either_path(request, monkeypatch):
    monkeypatch.setenv("TORCH_CODERIV_FAST", request.param)


# Parts of the names of tests that an older torch cannot run: see docs/installation.md.
NEED_TORCH_2_13 = (
    "test_graphs", "[compile", "[export", "transforms.md", "offloaded",
    "checkpointing[minimize", "leaves_no_trace", "inherited", "users_products", "setting",
)  # fmt: skip


def pytest_collection_modifyitems(items):
    for item in items if torch.__version__ < "2.13" else ():
        if any(part in item.nodeid for part in NEED_TORCH_2_13):
            item.add_marker(pytest.mark.skip(reason="needs torch 2.13"))

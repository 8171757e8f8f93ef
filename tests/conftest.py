import pytest
import torch


@pytest.fixture(autouse=True)
def _fixed_random_stream():
    torch.manual_seed(1234)

"""What each release stored, in all three forms, still loads and gives the same numbers."""

import pickle
import subprocess
import sys
from pathlib import Path

import pytest
import store
import torch

import torch_coderiv as tc

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/objects.pickle"))
LAYERS = sorted(Path(__file__).parent.glob("*/*.pt"))
GRADIENTS = sorted(Path(__file__).parent.glob("*/*.gradient.pt2"))
every_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def from_state(path):
    layer = store.LAYERS[path.stem][0]().double()
    layer.load_state_dict(torch.load(path)["state_dict"])
    return layer


FORMS = {
    "state_dict": from_state,
    "pickled": lambda path: torch.load(path.with_suffix(".module"), weights_only=False),
    "exported": lambda path: torch.export.load(path.with_suffix(".pt2")).module(),
}


@pytest.mark.parametrize("path", LAYERS, ids=lambda path: f"{path.parent.name}-{path.stem}")
@pytest.mark.parametrize("form", FORMS)
def test_a_stored_layer_gives_the_stored_value_and_gradient(path, form):
    stored = torch.load(path)
    output = FORMS[form](path)(stored["input"])
    (gradient,) = torch.autograd.grad(output.square().sum(), stored["input"])
    torch.testing.assert_close(output, stored["output"], rtol=0, atol=1e-9)
    torch.testing.assert_close(gradient, stored["gradient"], rtol=0, atol=1e-8)


@pytest.mark.parametrize("path", GRADIENTS, ids=lambda v: f"exported-{v.parent.name}-{v.stem}")
def test_a_stored_backward_pass_gives_todays_gradient_and_can_be_differentiated(path):
    input, results = store.waves(3, 5)[1:].requires_grad_(), []
    for gradient in (torch.export.load(path).module(), store.gradient_of(path.name.split(".")[0])):
        first = gradient(input)
        results.append((first, *torch.autograd.grad(first.square().sum(), input)))
    assert all(v.abs().max() > 0.01 for v in results[1])
    torch.testing.assert_close(*results, rtol=1e-7, atol=1e-7)


@every_release
def test_every_public_class_is_unpickled_as_itself(release):
    loaded = pickle.loads((release / "objects.pickle").read_bytes())
    assert list(map(type, loaded)) == list(map(type, store.objects()))[: len(loaded)]
    gdnm, grnm, quadratic, fit, operator, *_ = loaded
    assert (gdnm, grnm) == (tc.GDNM(sigma=0.3), tc.GRNM(c=2.0))
    assert tc.solve(quadratic, method=gdnm).x == 0.5
    assert tc.solve(fit, method=grnm).x.item() == pytest.approx(2 / 4.5)
    assert tc.nnls(operator, [-1, 1]).tolist() == [1, 0]


@every_release
def test_a_pickle_loads_before_the_package_is_imported(release):
    script = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb'))[1].c)"
    command = [sys.executable, "-c", script, release / "objects.pickle"]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.stdout.strip() == "2.0", run.stderr


@every_release
def test_allowing_a_class_allows_its_former_name(release):
    with torch.serialization.safe_globals([tc.nn.Lasso, tc.GRNM, set]):
        layer = torch.load(release / "lasso.module", weights_only=True)
    assert layer.options == {"method": tc.GRNM(sigma=0.2)}

import sys

import pytest
import torch
from scipy import sparse
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import unrolled
from tests.helpers import KINDS, default_dtype, run_process
from unrolled import Scenario, UnrolledDetector
from unrolled.detector.inputs import Inputs
from unrolled.detector.observation import observe
from unrolled.link.frames import Frames
from unrolled.training.data import Batch
from unrolled.training.objective import Objective, OutputObjective

FRAMES = Scenario(users=5, chips=7, slots=3).draw(6)
Y, H = FRAMES.y, FRAMES.h


class OneDevice(TorchDispatchMode):
    """The meta device lets some operations mix devices, which a GPU would refuse. MPS has no pdist."""

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        tensors = filter(torch.is_tensor, tree_leaves((arguments, options)))
        assert len({values.device for values in tensors if values.ndim}) <= 1, operation
        assert "pdist" not in str(operation)
        return operation(*arguments, **options or {})


@pytest.mark.parametrize("kind", ["gamp-gaussian", "ep-bpsk"])
@pytest.mark.parametrize("h_batch", [(), (3,), (2, 1), (2, 3)])
def test_batch_axes_broadcast(kind, h_batch):
    detector = UnrolledDetector(3, **KINDS[kind])
    y, h = Y.view(2, 3, 7, 3).cdouble(), H[: torch.Size(h_batch).numel()].view(*h_batch, 7, 5)
    noise_var = torch.linspace(0.1, 0.6, 6).view(2, 3)
    together = detector(y, h, noise_var)
    for index in [(0, 1), (1, 0), (1, 2)]:
        alone = detector(y[index], h.expand(2, 3, 7, 5)[index], noise_var[index])
        for name, value in alone.tensors().items():
            torch.testing.assert_close(together.tensors()[name][index], value)


def test_a_shared_channel_is_never_copied_for_each_frame():
    assert len(observe(Inputs.of(Y, H[0], 0.1), 2).matrix) == 1
    assert len(observe(Inputs.of(Y, H[0].expand(6, 7, 5), 0.1), 2).matrix) == 1


def test_precision_follows_the_inputs_and_real_is_complex():
    detector = UnrolledDetector(2, learn_damping=True)
    assert detector(Y, H, FRAMES.noise_var.double()).mean.dtype == torch.complex64
    assert detector(Y.cdouble(), H, 0.1).variance.dtype == torch.float64
    assert torch.equal(detector(Y.real, H.real, 0.1).mean, detector(Y.real + 0j, H.real + 0j, 0.1).mean)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("knows_noise", [True, False])
def test_the_call_and_the_loss_assume_no_device(kind, knows_noise):
    detector = UnrolledDetector(2, **KINDS[kind]).to("meta")
    frames = Frames(*(values.to("meta") for values in FRAMES))
    batch = Batch(frames, frames.noise_var if knows_noise else None)
    with OneDevice():
        results = [*detector(frames.y, frames.h, batch.noise_var).tensors().values()]
        for objective in (
            Objective(detector, 0.1),
            OutputObjective(detector, Scenario(modulation=detector.constellation.spec), 0.1),
        ):
            results += torch.autograd.grad(objective(batch), list(detector.parameters()))
    assert {values.device.type for values in results} == {"meta"}


@pytest.mark.parametrize("name", ["paper", "lmmse", "ep-qpsk"])
def test_autocast_and_the_default_dtype_change_nothing(name):
    def run():
        detector = unrolled.load(name)
        y = Y.clone().requires_grad_()
        mean = detector(y, H, 0.1).mean
        assert torch.autograd.grad(mean.abs().sum(), y)[0].isfinite().all()
        return mean

    expected = run()
    for setting in (torch.autocast("cpu"), default_dtype(torch.float64)):
        with setting:
            assert torch.equal(run(), expected)


@pytest.mark.parametrize("layout", ["to_sparse", "to_sparse_csr", "scipy"])
def test_sparse_input_is_read_as_dense(layout):
    h = H[0] * (H[0].real > 0)
    given = sparse.csr_array(h.numpy()) if layout == "scipy" else getattr(h, layout)()
    detector = UnrolledDetector(2)
    assert torch.equal(detector(Y.to_sparse(), given, 0.1).mean, detector(Y, h, 0.1).mean)
    assert torch.equal(unrolled.ChannelSet(given).matrices[0], h)


@pytest.mark.parametrize(
    ("y", "h", "noise_var", "cause"),
    [
        (Y[:, :6], H, 0.1, r"y is \[6, 6, 3\] and h is \[6, 7, 5\]"),
        (Y[:4], H, 0.1, "batch axes of y and h"),
        (Y[0, :, 0], H, 0.1, "y must have"),
        (Y, H[..., :0], 0.1, "h must have"),
        (Y * torch.nan, H, 0.1, "y holds NaN"),
        (Y, H / 0, 0.1, "h holds NaN"),
        ("y", H, 0.1, "y must be a tensor"),
        (Y, H, 0.0, "noise_var"),
        (Y, H, -1, "noise_var"),
        (Y, H, torch.nan, "noise_var"),
        (Y, H, torch.ones(5), r"noise_var .* \[6\]"),
    ],
)
def test_bad_input_names_the_argument(y, h, noise_var, cause):
    with pytest.raises(ValueError, match=cause):
        UnrolledDetector(1)(y, h, noise_var)


@pytest.mark.parametrize(
    "options",
    [
        {"layers": 0},
        {"linear": "amp"},
        {"damping": 2},
        {"beta_prior": (1, 1)},
        {"gamma_prior": (0, 1)},
        {"correction": 4},
    ],
)
def test_bad_settings_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        UnrolledDetector(**options)


def test_a_job_that_cannot_fit_is_refused_with_its_size():
    with pytest.raises(MemoryError, match=r"needs about [\d,.]+ GB"):
        UnrolledDetector()(torch.zeros(1, 1).expand(10**7, 2, 100), torch.ones(2, 10**5), 0.1)


@pytest.mark.slow
def test_importing_loads_no_heavy_library():
    code = "import sys, unrolled; unrolled.load('paper-trained'); print(*sys.modules)"
    loaded = set(run_process([sys.executable, "-c", code]).stdout.split())
    assert not loaded & {"lightning", "hydra", "omegaconf", "matplotlib", "numba", "scipy"}


@pytest.mark.parametrize(
    "copy",
    [
        lambda source: source.altered(layers=5),
        lambda source: source.altered(last="list"),
        lambda source: source.altered(constellation="qpsk"),
        lambda source: source.at_depth(30),
    ],
)
def test_a_copy_keeps_each_values_precision_and_whether_it_is_frozen(copy):
    source = unrolled.load("ep-bpsk").double()
    for name, values in source.named_parameters():
        values.data += 1e-11  # which float32 would lose
        values.requires_grad_("damping" in name)
    other = copy(source)
    assert all(values.dtype == torch.float64 for values in other.parameters())
    assert all(values.requires_grad == ("damping" in name) for name, values in other.named_parameters())
    assert all(map(torch.equal, other.layers[0].parameters(), source.layers[0].parameters()))

"""The detectors for known channels as one graph, for any number of frames."""

import io

import pytest
import torch

import unrolled
from unrolled import Prior, Scenario

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("no_gradients")]
# Tracing takes seconds for each layer, so each kind of part comes once.
SIZES = {"paper-trained": (3, 4), "list-qpsk": (2, 3), "mimo-qpsk": (5, 2), "vamp-bpsk": (3, 4)}


def detector_and_arguments(name):
    detector = unrolled.load(name).altered(layers=1)
    link = Scenario(*SIZES[name], 2, detector.constellation.spec)
    return detector, lambda frames: (lambda y, h, noise_var: (y.cdouble(), h, noise_var))(
        *link.draw(frames)[:3]
    )


@pytest.mark.parametrize("name", SIZES)
def test_an_exported_detector_takes_any_number_of_frames(name):
    detector, arguments = detector_and_arguments(name)
    frames = {0: torch.export.Dim("frames", min=1)}
    exported = torch.export.export(detector, arguments(4), dynamic_shapes=[frames] * 3)
    assert "unrolled" not in {getattr(node.target, "namespace", "") for node in exported.graph.nodes}
    for count in (1, 150):
        torch.testing.assert_close(
            exported.module()(*arguments(count)).tensors(), detector(*arguments(count)).tensors()
        )


def test_a_saved_export_loads_and_refuses_nan():
    detector, arguments = detector_and_arguments("paper-trained")
    (y, h, _), file = arguments(3), io.BytesIO()
    torch.export.save(torch.export.export(detector, (y, h[0], 0.1)), file)
    loaded = torch.export.load(file).module()
    torch.testing.assert_close(loaded(y, h[0], 0.1).mean, detector(y, h[0], 0.1).mean)
    with pytest.raises(RuntimeError, match="y holds NaN"):
        loaded(y * torch.nan, h[0], 0.1)


@pytest.mark.parametrize("name", ["paper-trained", "list-qpsk"])
def test_one_compiled_graph_takes_any_number_of_frames(name):
    (detector, arguments), graphs = detector_and_arguments(name), []
    torch._dynamo.reset()
    compiled = torch.compile(detector, fullgraph=True, backend=lambda graph, _: graphs.append(graph) or graph)
    for count in (4, 150):
        y, h, _ = arguments(count)
        for values in (y, h):
            torch._dynamo.mark_dynamic(values, 0)
        found, expected = (run(y, h, 0.1, prior=Prior(0.3)) for run in (compiled, detector))
        torch.testing.assert_close(found.tensors(), expected.tensors())
    assert len(graphs) == 1


def test_an_export_with_a_prior_takes_an_h_from_anywhere():
    detector, (y, h, noise_var) = unrolled.load("paper", layers=1), Scenario(3, 4, 2).draw(4)[:3]
    frames, prior, file = {0: torch.export.Dim("frames", min=1)}, Prior([0.1, 0.2, 0.3], 0.2), io.BytesIO()
    shapes = [frames, frames, frames, []]
    torch.export.save(
        torch.export.export(detector, (y, h, noise_var), {"prior": prior}, dynamic_shapes=shapes), file
    )
    loaded = torch.export.load(file).module()
    for other in (torch.from_numpy(h.numpy().copy()), h.mT.contiguous().mT, h.conj()):
        arguments = y[:3], other[:3], noise_var[:3]
        torch.testing.assert_close(
            loaded(*arguments, prior=prior).mean, detector(*arguments, prior=prior).mean
        )
    with pytest.raises(ValueError, match="tree spec"):
        loaded(y, h, noise_var, prior=Prior(0.5))

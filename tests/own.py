"""Parts and detectors as users write them, and every way of changing a built-in detector."""

import torch
from torch import nn
from torch.nn.utils import parametrize

from tests.helpers import perturbed
from unrolled import UnrolledDetector
from unrolled.parts import Chain, ChainState, Gamp, GaussianSlab, Layer, LinearStage, Positive, multiply


class MatchedFilter(LinearStage):
    """Soft interference cancellation, with the interference taken as white noise."""

    def __init__(self, step=0.7):
        super().__init__()
        self.step, self.inflation = step, Positive([1.5])

    def forward(self, system, last, posterior):
        mean = torch.lerp(last.input_mean, posterior.mean, self.step)
        error = system.y - multiply(system.matrix, mean)
        energy = multiply(system.matrix.square().mT, torch.ones_like(error)).view_as(mean) + 1e-12
        q = mean + multiply(system.matrix.mT, error).view_as(mean) / energy
        v_q = self.inflation(q) * (error.square().mean(0) + last.noise_var) / energy
        return last._replace(q=q, v_q=v_q, input_mean=mean)


class Independent(Chain):
    def __init__(self):
        super().__init__()
        self.log_odds = nn.Parameter(torch.tensor(-1.0))

    def forward(self, evidence, last):
        return ChainState(last.beliefs, self.log_odds.to(evidence).expand_as(evidence))


class Twice(Layer):
    def forward(self, system, last):
        return super().forward(system, super().forward(system, last))


class Overconfident(Gamp):
    def forward(self, system, last, posterior):
        message = super().forward(system, last, posterior)
        return message._replace(v_q=message.v_q / 9)


class Mute(GaussianSlab):
    def read_out(self, posterior, constellation):
        decision = super().read_out(posterior, constellation)
        return decision._replace(indices=0 * decision.indices)


class Negated(UnrolledDetector):
    def forward(self, y, h, noise_var=None):
        return super().forward(-y, h, noise_var)


class Shifted(nn.Module):
    def forward(self, raw):
        return raw - 3


def built_in(kind=UnrolledDetector, **parts):
    return perturbed(kind(4, learn_damping=True, **parts))


def _changed(change):
    def build():
        detector = built_in()
        change(detector)
        return detector

    return build


def _negate_y(detector):
    forward = detector.forward
    detector.forward = lambda y, h, noise_var: forward(-y, h, noise_var)


def _overconfident(module, arguments, message):
    return message._replace(v_q=message.v_q / 9)


CHANGED = {
    "given part": lambda: built_in(slab=Mute()),
    "given layer": lambda: built_in(layer=Twice),
    "subclass": lambda: built_in(Negated),
    "replaced part": _changed(lambda d: setattr(d.layers[1], "linear", Overconfident(learn_damping=True))),
    "other stock part": _changed(lambda d: setattr(d.layers[1], "linear", Gamp(0.1, learn_damping=True))),
    "unshared slab": _changed(lambda d: setattr(d.layers[3], "slab", GaussianSlab((5, 0.2)))),
    "removed chain": _changed(lambda d: setattr(d.layers[3], "chain", None)),
    "removed layer": _changed(lambda d: d.layers.pop(3)),
    "attribute": _changed(lambda d: setattr(d.layers[0].slab.eta, "initial", (0.05,))),
    "hook": _changed(lambda d: d.layers[1].linear.register_forward_hook(_overconfident)),
    "pre-hook": _changed(lambda d: d.register_forward_pre_hook(lambda _, given: (-given[0], *given[1:]))),
    "parametrisation": _changed(
        lambda d: parametrize.register_parametrization(d.layers[1].linear.damping, "raw", Shifted())
    ),
    "patched forward": _changed(_negate_y),
}

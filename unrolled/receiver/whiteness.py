"""Whether what a receiver's result leaves of y is white. `detector.readout.whiteness` has the test."""

import torch
from torch import Tensor

from unrolled.common.devices import with_fallback
from unrolled.detector.observation import squared
from unrolled.detector.readout.suspicion import residual_of
from unrolled.detector.readout.whiteness import BIAS, FLOOR, are_aligned, is_structured
from unrolled.detector.state import Posterior
from unrolled.receiver.observation import FadingObservation, by_antenna

STEADY, MIN_TONE_SLOTS = 9.0, 14  # fewer slots of data may hold one symbol by chance
MIN_CROWD, CROWD = 4, 1 / 3  # steady users, and their share of the chips


def _complex(values: Tensor, antennas: int) -> Tensor:
    """Shaped like y, [M·2N, J, F], to complex [F, J, M, N]."""
    real, imag = values.unflatten(0, (antennas, 2, -1)).unbind(1)
    return torch.einsum("mnjf->fjmn", torch.complex(real, imag))


@torch.no_grad()
def data_leave_structure(observation: FadingObservation, posterior: Posterior) -> Tensor:
    """Compares the residuals of all antennas and slots, [F]."""
    residual, y = (
        _complex(values, observation.antennas).flatten(1, 2)
        for values in (residual_of(observation, posterior.mean), observation.y)
    )
    # What the modes leave out of a few users' channels has a structure too, and is no fault.
    left_out = 2 * observation.grid.left_out.view(-1, 1, 1)
    return is_structured(residual, y, FLOOR + left_out)


@torch.no_grad()
def mimics_a_tone(observation: FadingObservation, posterior: Posterior, symbols: Tensor) -> Tensor:
    """Whether users who send one symbol over and over are a DC offset or a spur. Data [K, J, F] to [F].

    Such a user explains its tone whole. An offset has no code, so a few leave much of it, or it takes many.
    """
    grid, slots = observation.grid, symbols.shape[1]
    if slots < MIN_TONE_SLOTS:
        return torch.zeros_like(symbols[0, 0], dtype=torch.bool)
    energy = squared(symbols).sum(1).clamp_min(1)
    steadiness = squared(symbols.sum(1)) / energy  # about 1 for data, and up to J
    steady = (steadiness > STEADY).sum(0)
    residual = _complex(grid.in_frame_order(residual_of(observation, posterior.mean)), observation.antennas)
    spectrum = squared(torch.fft.fft(residual, n=2 * residual.shape[1], dim=1)).mean(dim=(2, 3))
    looks = residual[0, 0].numel()
    by_chance = BIAS * (1 + 6 / looks**0.5 + 12 / looks) * spectrum.mean(1)
    are_many = (steady >= MIN_CROWD) & (steady * grid.modes >= CROWD * len(grid.chips))
    return are_many | ((steady > 0) & (spectrum.amax(1) > by_chance))


def _correlation(channels: Tensor) -> Tensor:
    """The mean |correlation|² of two antennas, from the columns' channels [F, J, M, L·K] to [F, J].

    Only pairs of different columns count, since a single one is always parallel to itself.
    """
    energies = squared(channels)
    totals = energies.sum(3)
    of_itself = (energies.sum(2).square() - energies.square().sum(2)).sum(2)
    seen = squared(channels @ channels.mH).sum(dim=(2, 3)) - totals.square().sum(2) - of_itself
    most = totals.sum(2).square() - totals.square().sum(2)
    return (seen / (most - of_itself + FLOOR * most + torch.finfo(most.dtype).tiny)).clamp(0, 1)


@torch.no_grad()
def pilots_leave_structure(
    observation: FadingObservation, posterior: Posterior, noise_var: Tensor, is_sparse: Tensor
) -> Tensor:
    """Compares the antennas in each slot, after whitening y by the covariance that the result implies, [F].

    The residual would not do: each slot has channels of its own, and fitting them colours it. Users who
    reach an array from similar directions align its antennas too, which is no fault. That is allowed for
    in slots that `is_sparse` [J, F] names: a crowd may be spare users who explain one interferer together.
    """
    y = _complex(observation.y, observation.antennas)
    powers = 2 * (posterior.mean.square().mean(0) + posterior.variance.mean(0))
    floor = FLOOR * squared(y).mean(dim=(1, 2, 3)).view(-1, 1, 1)
    noise, by_slot = 2 * noise_var.view(-1, 1, 1) + floor, observation.codes.expand(-1, y.shape[1], -1, -1)
    whitened, colours, filled = zip(
        *(
            with_fallback(_whitened, samples, codes, power.T, noise, floor)
            for samples, codes, power in zip(y.unbind(1), by_slot.unbind(1), powers.unbind(1), strict=True)
        ),
        strict=True,
    )
    correlation = _correlation(torch.einsum("mkjf->fjmk", by_antenna(posterior.mean))) * is_sparse.T
    of_array = correlation * torch.stack(filled, dim=1).square() / y.shape[3]
    return are_aligned(torch.stack(whitened, dim=1), colour=torch.stack(colours, dim=1) + of_array)


def _whitened(
    samples: Tensor, codes: Tensor, power: Tensor, noise: Tensor, floor: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """One slot's samples [F, M, N], their colour [F], and the dimensions that the users fill [F].

    The users have the codes [G, N, K] and the powers [F, K].
    """
    (sets, chips, columns), basis = codes.shape, None
    if columns < chips:  # outside the codes' span there is only noise
        basis, codes = torch.linalg.qr(codes)
    weighted = codes * power.reshape(-1, sets, 1, columns)
    identity = torch.eye(codes.shape[1], device=codes.device, dtype=codes.dtype)
    covariance = (weighted @ codes.mH).flatten(0, 1) + noise * identity
    whitening = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(covariance).L, identity, upper=False)

    # y does not hold the floor, so even a right result leaves this covariance, and not the identity.
    left, outside = identity - floor * whitening @ whitening.mH, (1 - floor / noise).view(-1)
    spare = chips - len(identity)
    trace = left.diagonal(0, 1, 2).real.sum(1) + spare * outside
    colour = chips * (squared(left).sum(dim=(1, 2)) + spare * outside.square()) / trace.square()
    filled = len(identity) - noise.view(-1) * squared(whitening).sum(dim=(1, 2))
    if basis is None:
        return samples @ whitening.mT, colour, filled
    inside = (samples.unflatten(0, (-1, sets)) @ basis.conj()).flatten(0, 1)
    change = (inside @ whitening.mT - inside * noise.rsqrt()).unflatten(0, (-1, sets))
    return samples * noise.rsqrt() + (change @ basis.mT).flatten(0, 1), colour, filled

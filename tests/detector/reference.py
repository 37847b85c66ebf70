"""GAMP-BG-MC in NumPy, for one frame, in the paper's own notation and with its equation numbers.

It shares no code with the library, and unlike it works on complex numbers and plain probabilities. What the
paper leaves open is settled as in docs/reference/algorithm.md.
"""

import numpy as np


def psi(x):
    return np.log(x) - 1 / (2 * x)


def normal(x, variance):
    """CN(x; 0, variance)"""
    return np.exp(-(np.abs(x) ** 2) / variance) / (np.pi * variance)


def combined(first, second):
    """Two independent opinions on whether a user is active."""
    return first * second / (first * second + (1 - first) * (1 - second))


def gamp(y, h, noise_var, b, v_b, s):
    """Part 1"""
    v_p = np.abs(h) ** 2 @ v_b
    p = h @ b - v_p * s
    v_s = 1 / (v_p + noise_var)
    s = (y - p) * v_s
    v_q = 1 / (np.abs(h.T) ** 2 @ v_s)
    return b + v_q * (h.conj().T @ s), v_q, s


def temp_of(q, v_q, epsilon, eta):
    """(13)"""
    return np.exp(psi(epsilon)) * normal(q, v_q + eta / epsilon) / (epsilon * normal(q, v_q))


def constants(e, f, c, d):
    """(17)"""
    return tuple(np.exp(psi(own) - psi(own + other)) for own, other in ((d, c), (e, f), (f, e), (c, d)))


def sweeps(pi_in, c1, c2, c3, c4):
    """ξ↓ by (16) and ξ↑ by (20)."""
    down, up = np.empty_like(pi_in), np.empty_like(pi_in)
    down[:, 0], up[:, -1] = c2 / (c2 + c3), 0.5
    for j in range(1, pi_in.shape[1]):
        before = combined(down[:, j - 1], pi_in[:, j - 1])
        down[:, j] = (before * c1 + (1 - before) * c2) / (before * (c1 + c4) + (1 - before) * (c2 + c3))
    for j in reversed(range(pi_in.shape[1] - 1)):
        after = combined(up[:, j + 1], pi_in[:, j + 1])
        up[:, j] = (after * c1 + (1 - after) * c4) / (after * (c1 + c2) + (1 - after) * (c3 + c4))
    return down, up


def beta_update(pi_in, beliefs, priors):
    """(21)"""
    e, f, c, d = priors
    c1, c2, c3, c4 = (constant[:, None] for constant in constants(*beliefs))
    down, up = sweeps(pi_in, *constants(*beliefs))
    before, after = combined(down, pi_in)[:, :-1], combined(up, pi_in)[:, 1:]
    b00, b10 = (1 - before) * (1 - after) * c3, (1 - before) * after * c2
    b01, b11 = before * (1 - after) * c4, before * after * c1
    rho = b00 + b10 + b01 + b11
    first = combined(down[:, 0], combined(up[:, 0], pi_in[:, 0]))
    return (
        first + e + (b10 / rho).sum(1),
        1 - first + f + (b00 / rho).sum(1),
        c + (b01 / rho).sum(1),
        d + (b11 / rho).sum(1),
    )


def belief_of(q, v_q, pi_out, epsilon, eta):
    """B, μ̂ and ϑ by (25)."""
    temp = temp_of(q, v_q, epsilon, eta)
    theta = 1 / (1 / v_q + epsilon / eta)
    return pi_out * temp / (pi_out * temp + 1 - pi_out), q / v_q * theta, theta


def iterations(y, h, noise_var, count, gamma_prior=(1, 1), beta_prior=(1, 1, 1, 1)):
    """Algorithm 1 on y [N, J] and h [N, K]. Yields each iteration's quantities by name."""
    shape = h.shape[1], y.shape[1]
    epsilon, eta = (np.full(shape, float(value)) for value in gamma_prior)
    beta = [np.full(shape[0], float(value)) for value in beta_prior]
    _, c2, c3, _ = constants(*beta)
    b, v_b, s = np.zeros(shape), (c2 / (c2 + c3))[:, None] * eta / epsilon, np.zeros_like(y)
    for _ in range(count):
        q, v_q, s = gamp(y, h, noise_var, b, v_b, s)
        temp = temp_of(q, v_q, epsilon, eta)
        pi_in = temp / (temp + 1)
        beta = beta_update(pi_in, beta, beta_prior)
        pi_out = combined(*sweeps(pi_in, *constants(*beta)))  # (23)

        activity, mu, theta = belief_of(q, v_q, pi_out, epsilon, eta)
        epsilon, eta = (
            gamma_prior[0] + activity,
            gamma_prior[1] + activity * (np.abs(mu) ** 2 + theta),
        )  # (27)
        activity, mu, theta = belief_of(q, v_q, pi_out, epsilon, eta)
        b = activity * mu  # (28)
        v_b = activity * (np.abs(mu) ** 2 + theta) - np.abs(b) ** 2

        yield {
            **{"q": q, "v_q": v_q, "pi_in": pi_in, "pi_out": pi_out, "epsilon": epsilon, "eta": eta},
            **dict(zip("efcd", beta, strict=True)),
            **{"activity": activity, "mean": b, "variance": v_b},
        }

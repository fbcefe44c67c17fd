"""Other ways to an answer: AJIVE and the paper's plain EM in NumPy, mofapy2 and mvlearn."""

import contextlib
import io

import numpy as np
from scipy import linalg


def leading(values, rank):
    """The leading left singular vectors, by way of the smaller Gram matrix."""
    wide = values.shape[0] <= values.shape[1]
    gram = values @ values.T if wide else values.T @ values
    vectors = linalg.eigh(gram, subset_by_index=(len(gram) - rank, len(gram) - 1))[1][:, ::-1]
    return vectors if wide else np.linalg.qr(values @ vectors)[0]


def ajive(blocks, joint_rank, individual_ranks):
    """AJIVE (Feng et al., 2018) of centred arrays at known ranks.

    Returns orthonormal joint scores, and such individual scores for each block.
    """
    bases = [leading(x, joint_rank + r) for x, r in zip(blocks, individual_ranks, strict=True)]
    joint = leading(np.hstack(bases), joint_rank)
    rest = [x - joint @ (joint.T @ x) for x in blocks]
    return joint, [leading(x, r) for x, r in zip(rest, individual_ranks, strict=True)]


def plain_em(blocks, joint_rank, individual_ranks, target, max_iter=100_000):
    """The paper's EM for isotropic noise, from the AJIVE start until it reaches `target`.

    It never forms a p × p inverse, and works on a QR factor where there are more subjects than
    features. Returns the log-likelihood at which it stopped.
    """
    blocks = [x - x.mean(axis=0) for x in blocks]
    n, sizes = len(blocks[0]), np.array([x.shape[1] for x in blocks])
    if n > sizes.sum():
        blocks = np.split(np.linalg.qr(np.hstack(blocks), mode="r"), sizes.cumsum()[:-1], axis=1)
    joint, individual = ajive(blocks, joint_rank, individual_ranks)
    ends = joint_rank + np.cumsum(individual_ranks)
    own = [np.r_[:joint_rank, end - r : end] for end, r in zip(ends, individual_ranks, strict=True)]
    squares = np.array([np.sum(x**2) for x in blocks])
    loadings = [
        x.T @ np.hstack([joint, b]) / np.sqrt(n) for x, b in zip(blocks, individual, strict=True)
    ]
    noise = (squares / n - [np.sum(w**2) for w in loadings]) / (sizes - list(map(len, own)))
    previous = -np.inf
    for _ in range(max_iter):
        precision, projected = np.eye(ends[-1]), np.zeros((len(joint), ends[-1]))
        for x, w, variance, c in zip(blocks, loadings, noise, own, strict=True):
            precision[np.ix_(c, c)] += w.T @ w / variance
            projected[:, c] += x @ w / variance
        covariance = np.linalg.inv(precision)
        scores = projected @ covariance
        log_det = sizes @ np.log(2 * np.pi * noise) + np.linalg.slogdet(precision)[1]
        value = -0.5 * (n * log_det + np.sum(squares / noise) - np.sum(scores * projected))
        if value >= target or value - previous < 1e-9:
            break
        previous, second = value, n * covariance + scores.T @ scores
        for k, (x, c) in enumerate(zip(blocks, own, strict=True)):
            cross = x.T @ scores[:, c]
            loadings[k] = cross @ np.linalg.inv(second[np.ix_(c, c)])
            noise[k] = (squares[k] - np.sum(loadings[k] * cross)) / (n * sizes[k])
    return float(value)


def mofa(blocks, n_factors):
    """mofapy2 in its fast mode, otherwise as it comes. Returns its estimate of every cell."""
    from mofapy2.run.entry_point import entry_point

    with contextlib.redirect_stdout(io.StringIO()):
        model = entry_point()
        model.set_data_matrix([[x.copy()] for x in blocks], likelihoods=["gaussian"] * len(blocks))
        model.set_model_options(factors=n_factors)
        model.set_train_options(convergence_mode="fast", seed=1, quiet=True)
        model.build()
        model.run()
    found = model.model.getExpectations(only_first_moments=True)
    parts = zip(found["W"], blocks, strict=True)
    return np.hstack([found["Z"] @ w.T + np.nanmean(x, axis=0) for w, x in parts])


def mofa_factors(blocks, n_factors, likelihoods=None, mode="fast"):
    """mofapy2's scores, and its loadings for each block."""
    from mofapy2.run.entry_point import entry_point

    with contextlib.redirect_stdout(io.StringIO()):
        model = entry_point()
        likelihoods = likelihoods or ["gaussian"] * len(blocks)
        model.set_data_matrix([[x.copy()] for x in blocks], likelihoods=likelihoods)
        model.set_model_options(factors=n_factors)
        model.set_train_options(convergence_mode=mode, seed=1, quiet=True)
        model.build()
        model.run()
    found = model.model.getExpectations(only_first_moments=True)
    return found["Z"], found["W"]


def mofa_loadings(blocks, n_factors):
    """Its spike-and-slab loadings, run for longer, on the scale of scores of unit variance."""
    scores, loadings = mofa_factors(blocks, n_factors, mode="medium")
    return np.concatenate(loadings) * scores.std(axis=0)


def mvlearn_ajive(blocks, joint_rank, individual_ranks):
    from mvlearn.decomposition import AJIVE

    totals = [joint_rank + rank for rank in individual_ranks]
    return AJIVE(totals, joint_rank=joint_rank, individual_ranks=individual_ranks).fit(blocks)

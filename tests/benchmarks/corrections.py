"""What is lost without each correction to the mean-field fit, and each safeguard of its search."""

import time
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from itertools import product
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy import special

import pmjive as pj
from pmjive.engine import pseudo
from pmjive.estimates import variational
from pmjive.model import constants
from pmjive.solvers.variational.solve import Solver
from tests import support
from tests.benchmarks import families, hidden, learning, sharing
from tests.benchmarks.common import gather, main

SEEDS = range(100, 110)


def measured(rng, scores, n_features):
    signal = scores @ rng.standard_normal((scores.shape[1], n_features))
    return signal + rng.standard_normal(signal.shape)


def size_of_loadings():
    """Squared loadings over the truth, with 30 covariates in 80 subjects"""
    sizes = []
    for seed in SEEDS:
        blocks, covariates = support.noise_with_covariates(2 * seed, 80, 60, 30)
        scores = np.random.default_rng(seed).standard_normal((80, 1))
        fit = pj.ProJIVE({k: x + scores for k, x in blocks.items()}, covariates=covariates).fit()
        sizes.append(float((fit.loadings["a"] ** 2).mean()) / scores.var())
    return np.mean(sizes)


def coverage_of_new_subjects(n, rank, n_covariates):
    covered = []
    for rng in map(np.random.default_rng, SEEDS):
        a, b = (measured(rng, rng.standard_normal((n + 500, rank)), 150) for _ in "ab")
        covariates = rng.standard_normal((n + 500, n_covariates))
        old, new = map(pd.DataFrame, np.split(covariates, [n])) if n_covariates else (None, None)
        fit = pj.ProJIVE({"a": a[:n], "b": b[:n]}, covariates=old).fit()
        predicted = fit.predict({"a": a[n:]}, "b", covariates=new)
        deviates = (predicted["estimate"].values - b[n:]) / predicted["sd"].values
        covered.append(np.mean(np.abs(deviates) < 1.645))
    return np.mean(covered)


def coverage_with_many_components():
    """Covered by 90% intervals, with 14 components a block in 40 subjects"""
    return coverage_of_new_subjects(40, 14, 0)


def coverage_with_many_covariates():
    """Covered by 90% intervals, with 20 covariates in 60 subjects"""
    return coverage_of_new_subjects(60, 8, 20)


def coverage_of_rare_features():
    """Covered by 90% intervals, for features with three values"""
    covered = []
    for seed in SEEDS:
        blocks = support.correlated_patterns(seed, 0.9, n=120, p=20)[0]
        seen = blocks["a"].copy()
        for j in range(6):
            seen[np.random.default_rng([seed, j]).permutation(120)[3:], j] = np.nan
        filled = pj.ProJIVE(blocks | {"a": seen}, scale=True).fit().reconstruct("a")
        deviates = (filled["estimate"].values - blocks["a"]) / filled["sd"].values
        covered.append(np.mean(np.abs(deviates[:, :6]) < 1.645))
    return np.mean(covered)


def fit_of_oaks(seed):
    blocks = support.real_blocks("oaks")
    facts = pd.read_csv(support.DATA / "oaks" / "covariates.csv", index_col="id")
    depths = {name: facts[f"depth_{name}"] for name in blocks}
    seen, held = families.split(blocks, seed)
    return families.fitted(seen, family="negativebinomial", exposure=depths), held


def error_of_counts():
    """Root mean squared error of hidden counts, in `oaks`"""
    errors = []
    for seed in SEEDS[:2]:
        fit, held = fit_of_oaks(seed)
        errors += [np.nanmean((x - held[name]) ** 2) for name, x in fit.impute().items()]
    return np.sqrt(np.mean(errors))


def coverage_of_loadings():
    """True loadings within 1.645 `loadings_sd`, at 200 × (30 + 30)"""
    covered = []
    for rng in map(np.random.default_rng, range(100, 140)):
        truth = rng.standard_normal((60, 3)) * np.repeat([[1, 1, 0], [1, 0, 1]], 30, axis=0)
        values = rng.standard_normal((200, 3)) @ truth.T + rng.standard_normal((200, 60))
        model = pj.ProJIVE(np.hsplit(values, 2), joint_rank=1, individual_ranks=1)
        fit = model.fit("variational")
        estimate = support.stacked(fit)[0]
        estimate = estimate * np.sign(np.vecdot(estimate, truth, axis=0))
        spread = variational.loadings_sd(fit._state)
        covered.append((np.abs(estimate - truth) < 1.645 * spread)[truth != 0].mean())
    return np.mean(covered)


def false_signs():
    """Wrong among the loadings with a rate below 0.05, where nine in ten are zero"""
    claims = []
    for rng in map(np.random.default_rng, SEEDS):
        signal = np.outer(rng.standard_normal(150), np.arange(120) < 12)
        fit = pj.ProJIVE({k: signal + rng.standard_normal(signal.shape) for k in "ab"}).fit()
        claims.append(fit.false_sign_rate["b"].sel(component="joint_1").values < 0.05)
    return np.sum(claims, axis=0)[12:].sum() / np.sum(claims)


def widening_without(part):
    whole = variational._widening

    def widening(block, prepared, k, rank):
        full = whole(block, prepared, k, rank * (part != "leverage"))
        if part == "inflation":
            return full._replace(scores=1.0)
        if part == "student":
            student = full.noise * block.precision * block.noise_variance
            return full._replace(
                linear_predictor=full.linear_predictor / student, noise=full.noise / student
            )
        return full

    return patch.object(variational, "_widening", widening)


def mean_field_sd(state):
    posterior = state.posterior.of_components()
    variances = [block.variance[:, posterior.n_terms :] for block in posterior.blocks]
    return np.sqrt(np.concatenate(variances)) * state.unit[:, None]


def normal_tail(state):
    spread = np.maximum(variational.loadings_sd(state), 1e-300)
    return special.ndtr(-np.abs(state.parameters.loadings) / spread)


class Correction(NamedTuple):
    measure: Callable
    taken_out: Callable  # gives a context in which the fit lacks it


CORRECTIONS = {
    "restricted likelihood": Correction(
        size_of_loadings, partial(patch.object, Solver, "_restricted", lambda _, same: same)
    ),
    "leverage": Correction(coverage_with_many_components, partial(widening_without, "leverage")),
    "inflation": Correction(coverage_with_many_covariates, partial(widening_without, "inflation")),
    "Student's interval": Correction(
        coverage_of_rare_features, partial(widening_without, "student")
    ),
    "ceiling": Correction(
        error_of_counts, partial(patch.object, pseudo, "ceilings", lambda *_: {})
    ),
    "loadings_sd": Correction(
        coverage_of_loadings, partial(patch.object, variational, "loadings_sd", mean_field_sd)
    ),
    "false_sign_rate": Correction(
        false_signs, partial(patch.object, variational, "false_sign_rate", normal_tail)
    ),
}


def one_correction(name):
    measure, taken_out = CORRECTIONS[name]
    row = {"correction": name, "measure": measure.__doc__, "with": measure()}
    with taken_out():
        return row | {"without": measure()}


def corrections(arguments):
    """Each correction is taken out in turn, on a design for which it was made."""
    yield gather(one_correction, [(name,) for name in CORRECTIONS], arguments)


def gaussian_figures():
    errors = []
    start = time.process_time()
    for folder in hidden.SETS[:4]:
        blocks = hidden.standardised(folder)
        for what in ("cells", "block"):
            seen = hidden.hide(blocks, what, SEEDS[0])
            fit = learning.default_fit(seen)
            estimates = [fit.reconstruct(name)["estimate"].values for name in blocks]
            errors.append(hidden.over_hidden(blocks, seen, estimates, hidden.rmse))
    seconds = time.process_time() - start
    designs = [*list(learning.DESIGNS)[:4], (100, 8, 8, 8)]
    exact = [learning.one_design(name, seed)["exact"] for name in designs for seed in SEEDS]
    return {
        "error": f"{np.mean(errors):.4f}",
        "seconds": seconds,
        "exact": np.mean(exact),
        "exact, if wide": np.mean([is_exact_if_wide(seed) for seed in SEEDS]),
        "shared, with an outlier": np.mean([is_shared_with_an_outlier(seed) for seed in SEEDS]),
    }


def is_exact_if_wide(seed):
    rng = np.random.default_rng(seed)
    joint = rng.standard_normal((40, 3))
    blocks = [measured(rng, np.hstack([joint, rng.standard_normal((40, 4))]), 100) for _ in "ab"]
    fit = pj.ProJIVE(blocks).fit()
    return (fit.joint_rank, *fit.individual_ranks.values()) == (3, 4, 4)


def is_shared_with_an_outlier(seed):
    blocks = support.correlated_patterns(seed, 0.5, n=100, p=20)[0]
    blocks["a"][0] *= 20
    return pj.ProJIVE(blocks).fit().joint_rank > 0


def hard_counts(kind, seed):
    """Poisson counts with two components, of which one is shared with a Gaussian block."""
    rng = np.random.default_rng(seed)
    scores = rng.standard_normal((200, 2))
    level, size = {"rare": (-3.0, 0.7), "steep": (1.0, 1.0), "on or off": (2.0, 0.4)}[kind]
    log_rates = rng.normal(level, 1, 100) + size * scores @ rng.standard_normal((2, 100))
    if kind == "on or off":
        log_rates[:, :4] = np.where(rng.random((200, 1)) < 0.5, 7, -3) + rng.normal(
            0, 0.3, (200, 4)
        )
    return {"counts": rng.poisson(np.exp(log_rates)), "other": measured(rng, scores[:, :1], 10)}


def count_figures():
    row = {}
    start = time.process_time()
    for kind in ("rare", "steep", "on or off"):
        components = []
        for seed in SEEDS[:4]:
            blocks = hard_counts(kind, seed)
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("error", pj.ConvergenceWarning)
                    fit = pj.ProJIVE(blocks, family={"counts": "poisson"}).fit(max_iter=1000)
                    fit.transform({"counts": blocks["counts"]})
                components.append(str(fit.scores.sizes["component"]))
            except (FloatingPointError, np.linalg.LinAlgError, pj.ConvergenceWarning):
                components.append("fails")
        row[kind] = ", ".join(components)
    return row | {"seconds": time.process_time() - start}


#: The value at which each constant has no effect.
OF_THE_SEARCH = {
    "MARGIN": 0.0,
    "WORTH": 0.0,
    "ALLOWANCE": 0.0,
    "SPARE_AXES": 0,
    "NOVELTY": 1e-6,
    "SUBJECTS_PER_DIRECTION": 0,
    "CORRELATION_ITERATIONS": 200,
    "ROUGHNESS": 1.0,
    "FEW_MISSING": 0.0,
    "WINSOR": 1e9,
}
OF_OTHER_FAMILIES = {
    "DAMPING": 1.0,
    "PULL": 1e9,
    "WIDEST_SD": 1e9,
    "FIRST_SD": constants.WIDEST_SD,
    "RESIDUAL_LIMIT": 1e9,
    "AT_ONCE": 10**6,
}


def one_safeguard(figures, name, value):
    with nullcontext() if name is None else patch.object(constants, name, value):
        return {"without": name or "nothing"} | figures()


def safeguards(arguments):
    """Each constant is switched off in turn.

    First the error of hidden values in four real sets, with the time of those fits; the share of
    exact structures in 50 synthetic sets, and in 10 wide ones; and the share of 10 sets with an
    outlier in which sharing is found. Then the components in four sets each of three kinds of
    synthetic counts, where 2 are planted, and features that are on or off need more.
    """
    for figures, values in ((gaussian_figures, OF_THE_SEARCH), (count_figures, OF_OTHER_FAMILIES)):
        tasks = [(figures, *pair) for pair in [(None, None), *values.items()]]
        yield gather(one_safeguard, tasks, arguments)


def one_novelty(value, seed):
    with patch.object(constants, "NOVELTY", value):
        return {"NOVELTY": value, "error": sharing.one_hidden("emulsions", seed)["pmjive"]}


def novelty(arguments):
    """It matters with few subjects and many components: a hidden block's error in `emulsions`."""
    table = gather(one_novelty, product([constants.NOVELTY, 0.0], range(8)), arguments)
    yield table.groupby("NOVELTY").mean().reset_index()


if __name__ == "__main__":
    main(__doc__, {x.__name__: x for x in (corrections, safeguards, novelty)})

"""A synthetic cohort in the shape of the paper's ADNI sample. No value comes from a real person."""

import numpy as np
import pandas as pd

#: The regression of each PET marker on the planted joint score.
PET_SLOPES = {"AV45": 0.08, "FDG": -0.07}
#: The log odds of each level against the first, for each unit of the planted joint score.
LOG_ODDS = {"diagnosis": {"CN": 0, "MCI": 1.0, "AD": 2.5}, "APOE4": {0: 0, 1: 0.5, 2: 0.8}}

N_SUBJECTS = 587
_MEASURES = {"thickness": 68, "area": 68, "volume": 68, "subcortical": 41}


def synthetic_cohort(seed: int = 0) -> pd.DataFrame:
    """One row a subject: 22 cognitive scores, 245 brain measures and 6 other variables.

    One joint score, 4 of cognition and 9 of the brain drive the features, with age and sex. The
    joint score alone drives diagnosis, ApoE4 and the PET markers.
    """
    rng = np.random.default_rng(seed)
    severity = rng.standard_normal(N_SUBJECTS)
    age, male = rng.normal(72, 7, N_SUBJECTS), rng.random(N_SUBJECTS) < 0.54

    def features(names: list[str], joint: np.ndarray, own: np.ndarray) -> pd.DataFrame:
        values = np.outer(severity, joint) + rng.standard_normal((N_SUBJECTS, len(own))) @ own
        values += np.outer(age - 72, rng.normal(-0.02, 0.01, len(names)))
        values += np.outer(male, rng.normal(0.2, 0.2, len(names)))
        values += (
            rng.standard_normal(values.shape) * np.sqrt(1 + joint**2 + (own**2).sum(axis=0)) * 0.8
        )
        return pd.DataFrame(values * rng.uniform(1, 20, len(names)) + 100, columns=names)

    tests = [f"cognition_{i + 1}" for i in range(22)]
    cognition = features(
        tests, rng.choice([-1, 1], 22) * rng.uniform(0.3, 1.4, 22), rng.normal(0, 0.5, (4, 22))
    )
    regions = [f"{kind}_{i + 1}" for kind, size in _MEASURES.items() for i in range(size)]
    kinds = np.repeat(np.arange(4), list(_MEASURES.values()))
    atrophy = -rng.gamma(2, np.array([0.22, 0.06, 0.15, 0.25])[kinds])
    own = rng.normal(0, 0.6, (9, 245)) * (np.array([0, 0, 0, 1, 1, 2, 2, 3, 3])[:, None] == kinds)
    table = pd.concat([cognition, features(regions, atrophy, own)], axis=1)

    table["age"], table["sex"] = age, np.where(male, "male", "female")
    for name, base in (("diagnosis", [0, 0.9, -1.5]), ("APOE4", [0, -0.4, -1.9])):
        levels, slopes = zip(*LOG_ODDS[name].items(), strict=True)
        utility = base + np.outer(severity, slopes) + rng.gumbel(size=(N_SUBJECTS, 3))
        table[name] = pd.Categorical.from_codes(utility.argmax(axis=1), levels)
    for (name, slope), spread in zip(PET_SLOPES.items(), (0.19, 0.11), strict=True):
        table[name] = 1.2 + slope * severity + rng.normal(0, spread, N_SUBJECTS)
    return table.set_axis([f"synthetic-{i + 1:03}" for i in range(N_SUBJECTS)]).rename_axis(
        "subject"
    )

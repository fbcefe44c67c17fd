import numpy as np
import pytest
from scipy.linalg import subspace_angles

import pmjive as pj
from tests import support


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("squared", [0.5, 1.0, 2.0])
def test_the_papers_example_is_flagged_across_its_range(squared, seed):
    """With W_J = W_I, every λ² from 1/2 to 2 gives the same distribution."""
    rng = np.random.default_rng(seed)
    z, b1, b2 = rng.standard_normal((3, 500, 1))
    scores = [np.sqrt(x) * z + np.sqrt(2 - x) * b for x, b in ((squared, b1), (1 / squared, b2))]
    blocks = [x * rng.standard_normal(15) + rng.standard_normal((500, 15)) for x in scores]
    fit = pj.ProJIVE(blocks, joint_rank=1, individual_ranks=1).fit("em")
    assert not fit.identifiability.ok
    assert "Warning:" in repr(fit)


@pytest.mark.parametrize("seed", range(4))
def test_well_separated_loadings_pass_and_the_angles_are_scipys(seed):
    data = pj.simulate(500, {"a": 20, "b": 30}, joint_rank=2, individual_ranks=2, random_seed=seed)
    fit = pj.ProJIVE(data.blocks, **data.ranks).fit("em")
    report, loadings = fit.identifiability, fit.loadings["b"].values
    assert report.ok
    assert "Warning" not in repr(fit) + repr(report)
    expected = np.sort(np.degrees(subspace_angles(loadings[:, :2], loadings[:, 2:])))
    np.testing.assert_allclose(report.angles.sel(block="b", group="joint"), expected)


def test_a_surplus_component_has_collapsed():
    data = pj.simulate(500, {"a": 20, "b": 30}, joint_rank=1, individual_ranks=1, random_seed=0)
    fit = pj.ProJIVE(data.blocks, joint_rank=1, individual_ranks={"a": 1, "b": 2}).fit("em")
    collapsed = fit.identifiability.collapsed
    assert collapsed.sum() == 1
    assert collapsed.sel(block="b", component="b_2")
    assert "Collapsed to no more than noise would give: 'b_2'" in repr(fit)


def test_a_joint_component_that_one_block_lacks_is_named():
    rng = np.random.default_rng(0)
    data = pj.simulate(
        400,
        dict.fromkeys("abc", 15),
        joint_rank=0,
        individual_ranks=0,
        partial_ranks={("a", "b"): 1},
        random_seed=rng,
    )
    fit = pj.ProJIVE(support.redrawn(data, 400, rng), joint_rank=1, individual_ranks=0).fit("em")
    assert "'joint_1' has collapsed in 'c'" in fit.identifiability.warnings[0]

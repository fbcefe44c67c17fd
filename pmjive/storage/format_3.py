"""What a file of format 3 needs, to mean what one of today's does."""

from dataclasses import replace

from pmjive.estimates.state import State


def upgraded(state: State) -> State:
    """Its noise variances left out the personal residuals of blocks that are not Gaussian.

    Its outcome was regressed on residuals in units of the spreads that those variances gave.
    """
    if state.outcome is not None:
        state = replace(state, outcome=replace(state.outcome, spread=state.parameters.spread()))
    if state.preprocessing.study is None:
        return state
    noise = state.parameters.noise.copy()
    for k in state.preprocessing.codings:
        block, part = state.need_fitted().blocks[k], state.preprocessing.slices[k]
        noise[..., part] = block.whole_noise(
            noise[..., part], state.observations[k], state.site_sizes
        )
    return replace(state, parameters=replace(state.parameters, noise=noise))

"""Figures of a Monte Carlo study."""

from matplotlib.figure import Figure

from kfgen.montecarlo.study import Study
from kfgen.states import scored_states


def errors(study: Study) -> Figure:
    """Each filter's position errors against the 3-sigma bands that it claims."""
    states = scored_states(next(iter(study.values())).states)
    figure = Figure(figsize=(4 * len(study), 2 * len(states)), layout="constrained")
    grid = figure.subplots(len(states), len(study), squeeze=False, sharex=True, sharey="row")
    for column, (name, one) in zip(grid.T, study.items(), strict=True):
        column[0].set_title(name)
        for axes, state in zip(column, states, strict=True):
            bias, spread, sigma = (
                x[:, one.states.index(state)] for x in (one.bias, one.spread, one.sigma)
            )
            axes.fill_between(study.times, bias - 3 * spread, bias + 3 * spread, alpha=0.3)
            axes.plot(study.times, 3 * sigma, "k--", study.times, -3 * sigma, "k--")
            axes.set_ylabel(f"{state} error")
    return figure

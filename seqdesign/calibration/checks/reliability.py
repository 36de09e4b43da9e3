"""Reasons to distrust a posterior, each as a sentence."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from seqdesign.calibration.likelihood import LogPosterior
from seqdesign.calibration.posterior import Posterior
from seqdesign.errors import listed
from seqdesign.numerics.arrays import Array, Index
from seqdesign.parameters.space import ParameterSpace
from seqdesign.surrogate.emulated import Emulated
from seqdesign.surrogate.surrogate import Surrogate, interpolation_error


def against_the_prior(prior: ParameterSpace, draws: Array) -> Iterator[str]:
    """Parameters that the measurements push against a bound, or far into a tail."""
    margins = zip(prior.names, prior.cdf(draws).T, prior.low, prior.high, prior.flat, strict=True)
    for (name, cdf, low, high, flat), is_integer in zip(margins, prior.is_integer, strict=True):
        if is_integer:
            column = prior.rounded(draws)[:, prior.names.index(name)]
            for side, bound in ("lower", low + 0.5), ("upper", high - 0.5):
                if high - low > 2 and np.mean(column == bound) > max(0.5, 2 / (high - low)):
                    yield _pressed(name, side, bound)
            continue
        # A band a tenth of the posterior's width holds 15% of a normal cut at its peak, and 7% of one cut 1.1 sd out.
        band = 0.1 * np.ptp(np.quantile(cdf, [0.05, 0.95]))
        for side, bound, depth in ("lower", low, cdf), ("upper", high, 1 - cdf):
            share, touching = np.mean(depth <= band), np.mean(depth <= band / 10)
            if np.isfinite(bound) and share > max(0.07, 1.4 * band) and touching > share / 50:
                yield _pressed(name, side, bound)
            elif np.median(depth) < 1e-3 and not flat:
                yield f'The posterior of "{name}" lies far in the {side} tail of its prior: the two disagree.'


def _pressed(name: str, side: str, bound: float) -> str:
    return (
        f'The posterior of "{name}" presses on its {side} prior bound, {bound:g}. Widen the prior if values beyond it '
        "are possible."
    )


def several_modes(names: Sequence[str], draws: Array, modes: Sequence[Index]) -> Iterator[str]:
    """That the draws fall into separate `modes`, and in which parameters those differ."""
    if len(modes) > 1:
        centres, sds = (np.array([figure(draws[rows], axis=0) for rows in modes]) for figure in (np.median, np.std))
        gaps = np.ptp(centres, axis=0) / np.maximum(sds.max(0), 1e-300)
        differing = [name for name, gap in zip(names, gaps, strict=True) if gap >= min(3.0, gaps.max())]
        yield (
            f"The posterior has {len(modes)} separate modes, which differ in {listed(differing)}. The overall "
            "estimates and intervals hide that, and may lie between them. Use each mode's own, or the draws."
        )


def coarse_grid(surrogate: Surrogate, theta: Array, particle: Array) -> Iterator[str]:
    """Outputs that lose accuracy between the simulator's grid and the measurements, judged by runs near θ."""
    observations = surrogate.observations
    for name in observations.field.outputs if surrogate.interface.grid.weights is not None else ():
        error = interpolation_error(surrogate, name, observations.field.locations(name), theta)
        if (worst := (error / observations.resolution(name, particle)).max()) > 0.5:
            yield (
                f'Interpolating "{name}" from the curve\'s grid to the measurements is off by up to {worst:.2g} times '
                "the noise, which biases the estimates. Use a finer grid, or one that holds the measured points."
            )


def beyond_the_runs(surrogate: Emulated, draws: Array) -> Iterator[str]:
    """Where the emulator has to extrapolate: to the field's inputs, or to the posterior."""
    space = surrogate.space
    needed = [*space.conditions.T, *np.quantile(draws, [0.25, 0.75], axis=0).T]
    for name, run, wanted in zip(space.arguments, surrogate.runs.points.T, needed, strict=True):
        margin = 0.1 * np.ptp(run)
        if name in space.categories:
            if absent := [space.categories[name][int(code)] for code in np.setdiff1d(wanted, run)]:
                yield f'No run has "{name}" = {listed(absent)}, so the emulator only guesses at the simulator there.'
        elif wanted.min() < run.min() - margin or wanted.max() > run.max() + margin:
            what = "field data" if name in space.inputs else "posterior"
            yield (
                f'The {what} of "{name}" ({wanted.min():.4g} to {wanted.max():.4g}) goes outside the range of the runs '
                f"({run.min():.4g} to {run.max():.4g}), where the emulator extrapolates. Add runs there."
            )


def own_scatter(surrogate: Emulated, particle: Array) -> Iterator[str]:
    """Outputs of a random simulator that scatter by enough to matter, if what was measured is a single realisation."""
    space, observations = surrogate.space, surrogate.observations
    points = space.at_every_condition(observations.theta(particle[None]))
    for name, measured in observations.field.outputs.items() if space.stochastic else ():
        scatter = surrogate.marginal(name, points)[1] - surrogate.marginal(name, points, noise=False)[1]
        shares = scatter.clip(0) / observations.resolution(name, particle) ** 2
        # Along a curve it is correlated, and so does not average out. Inferred noise covers only what is not.
        total = shares.sum() / len(points) * bool(measured.known or surrogate.interface.axis(name))
        if total > 0.25 and observations.errors[name].model.covariance is None:
            yield (
                f'Runs of "{name}" scatter about their mean by {np.sqrt(shares.mean()):.2g} times the noise, and it is '
                "that mean which is calibrated. If the measurements are a single realisation, such as one outbreak, "
                "they hold that scatter too, and the intervals are too narrow. Allow for it with "
                "noise=Normal(covariance=...): that of repeated runs near the estimates, plus the instrument's."
            )


def of_a_vague_emulator(target: LogPosterior[Any]) -> Iterator[str]:
    """What the conditional likelihood does while the emulator is vague."""
    if target.conditional:
        yield (
            "The conditional likelihood is drawn to places where the emulator knows little, so these intervals may be "
            'narrow and in the wrong place. likelihood="tempered", with method="bayes", is safer.'
        )


def mixing(posterior: Posterior) -> Iterator[str]:
    if not posterior._population.mixed:
        ess, r_hat = posterior.diagnostics["ess"].min(), posterior.diagnostics["r_hat"].max()
        if np.isnan(r_hat):
            yield f"The sampler has not mixed (effective sample size {ess:.0f}), so the intervals are rough."
        else:
            yield (
                f"The sampler has not mixed (R-hat {r_hat:.2f}, effective sample size {ess:.0f}), so these are not "
                'draws from the posterior. sampler="smc" copes with several modes and narrow ridges.'
            )


def holes(target: LogPosterior[Any], rng: np.random.Generator) -> Iterator[str]:
    """Whether the simulator gives no number over part of the prior."""
    share = np.isinf(target.fit(target.unknowns.rounded(target.unknowns.draw(200, rng))).log_likelihood).mean()
    plain = all(errors.plain for errors in target.observations.errors.values())
    what = "NaN or infinity" if plain else "NaN, infinity or a value that the errors cannot take"
    if share > 0:
        yield (
            f"The simulator gave {what} over about {share:.0%} of the prior; "
            "those parameter values were taken to be impossible."
        )

"""What a campaign's search for other fits rests on, in words."""

from __future__ import annotations

from seqdesign.design.exploration import Search
from seqdesign.design.explored import BORDER, GAP, MINIMUM, MIRROR, OTHER, OWN
from seqdesign.design.hypercube import spread_rows
from seqdesign.errors import counted
from seqdesign.parameters.window import Window


def of_the_search(search: Search, modes: int) -> str:
    """What was tried and what was found, given how many `modes` the reported posterior has."""
    if search.unresolved is None and not search.explored.searched:
        return "The search for other fits has not begun, because the posterior is not yet known well enough."
    tried = [f"{counted(runs, 'run')} {what}" for what, runs in evidence(search) if runs]
    found = "no other mode" if modes == 1 else f"{modes} modes"
    unfinished = search.unresolved != 0 or search.may_fit_better
    sentences = [
        f"The search for other fits rests on {'; '.join(tried)}.",
        f"So far it has found {found}, and it is not finished." if unfinished else f"It found {found}.",
    ]
    if not search.fits:
        descents = search.descents
        sentences.append(f"Of {counted(descents.count, 'descent')}, {descents.agreeing} ended at the best fit.")
    return " ".join([*sentences, "A narrow mode that no run hints at can be missed."])


def evidence(search: Search) -> list[tuple[str, int]]:
    """Each kind of run that the search rests on, with their number."""
    explored, prior = search.explored, search.sample.target.parameters
    others = explored.theta[explored.made_for(OWN, OTHER, GAP) & prior.contains(explored.theta)]
    return [
        ("far apart", len(spread_rows(prior.cdf(others), len(others)))),
        ("where the posterior meets the failures", int(explored.made_for(BORDER).sum())),
        ("at mirror images of the posterior", int(explored.made_for(MIRROR).sum())),
        ("at the likeliest other places", int(explored.made_for(MINIMUM).sum())),
        ("in descents from other starts", int(explored.made_for(*explored.descents).sum())),
    ]


def of_the_window(window: Window) -> str | None:
    """Which very wide bounds were only searched near the guess, if any were."""
    if not window.described:
        return None
    return (
        f"Some bounds are very wide, so the campaign has kept to a window about the start: {window.described}. The "
        "window grows if the fit reaches its edge. Other modes are not looked for outside it."
    )

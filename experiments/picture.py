"""The README's picture: where a campaign on the flu model ran, what it found, and its fit.

python -m experiments.picture
"""

import numpy as np

import seqdesign as sd
from experiments.bands import save
from experiments.keeping import exact
from seqdesign.report.style import BLUE, GREY, INK, band, panels
from simulators import flu

if __name__ == "__main__":
    result = sd.Campaign(flu.problem, flu.simulator, seed=0).run(60)
    runs, figure, (where, found, fit) = result.runs, *panels(3, size=(3.2, 2.1))
    where.scatter(
        runs["contact"], runs["recovery"], 18, runs["run_id"], cmap="viridis_r", edgecolors=GREY, linewidths=0.3
    )
    where.set(xlabel="contact rate", ylabel="recovery rate", title=f"{len(runs)} runs, later ones darker")

    edges = np.linspace(1.4, 2.15, 36).tolist()
    found.hist(result.posterior.sample(8000, seed=0)["contact"], edges, density=True, color=BLUE, alpha=0.6)
    found.hist(exact("flu")["contact"], edges, density=True, histtype="step", color=INK)
    found.set(xlabel="contact rate", yticks=[], title="Posterior, and the exact one")

    days = np.arange(1, 15)
    band(fit, days, *result.predict({"day": days}, of="measurement")[["mean", "lower", "upper"]].to_numpy().T)
    fit.plot(days, flu.problem._observations.field.outputs["in_bed"].mean, ".", color=INK)
    fit.set(xlabel="day", ylabel="boys in bed", title="Fit to the measurements")
    save(figure, "flu.png")

"""The manual's picture of how DE, DC and rewiring differ."""

import common
import matplotlib.pyplot as plt
import numpy as np

CHANGES = {
    "DE: both shift, as the edge predicts": (2.5, 2.25, 0.9),
    "DC: the gene shifts on its own": (0, 2, 0.9),
    "Rewiring: the correlation changes": (0, 0, -0.9),
}

if __name__ == "__main__":
    rng, (figure, axes) = (
        np.random.default_rng(1),
        plt.subplots(1, 3, figsize=(10, 3.5), layout="constrained"),
    )
    for ax, (title, change) in zip(axes, CHANGES.items(), strict=True):
        for (across, up, slope), label, colour, marker in (
            ((0, 0, 0.9), "control", "#0072B2", "o"),
            (change, "treated", "#E69F00", "^"),
        ):
            x = rng.normal(size=40)
            ax.scatter(
                x + across, slope * x + up + rng.normal(0, 0.35, 40), 18, colour, marker=marker, label=label
            )
        ax.axline((0, 0), slope=0.9, color="0.5", ls="--", lw=1, label="predicted by the neighbour")
        ax.set(title=title, xlabel="Neighbour", ylabel="Gene", xticks=[], yticks=[])
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(common.ROOT / "docs/figures/three_changes.png", dpi=110)

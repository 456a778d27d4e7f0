"""The chart of the README: how many times faster each job is than its peer."""

LABELS = {
    "M1": "Homogeneity, 7 survey items",
    "M2": "Homogeneity, 30 survey items",
    "M3": "Homogeneity, 10^6 cells",
    "M4": "Equal association, 10^6 cells",
    "M5": "Equal association, 10^14 cells",
    "M6": "Homogeneity, 10^27 cells",
    "M7": "Flows between 20,000 places",
    "L1": "Log-linear, all pairs, 10^6 cells",
    "R2": "Bivariate logistic, 100,000 people",
    "E1": "Ordinal GEE, 2,000 clusters",
}


def draw(measured, path):
    import matplotlib.pyplot as plt

    jobs = [job for job in LABELS if len(measured.get(job, ())) > 1]
    plt.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "", "font.size": 9})
    figure, axes = plt.subplots(figsize=(8, 0.9 + 0.28 * len(jobs)), layout="constrained")
    for row, job in enumerate(jobs):
        seconds = {who: run["seconds"] for who, run in measured[job].items()}
        ours, peer = seconds.pop("sparsemarg"), min(seconds, key=seconds.get)
        axes.barh(row, ratio := seconds[peer] / ours, color="#1f5fa8", height=0.6)
        axes.annotate(f" {ratio:,.0f} x {peer}", (ratio, row), va="center")
    axes.set(xscale="log", xlim=(1, 3000), xlabel="Times faster than the peer, in the same run")
    axes.set_xticks([1, 10, 100, 1000], ["1", "10", "100", "1,000"])
    axes.set_yticks(range(len(jobs)), [LABELS[job] for job in jobs])
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, metadata={"Date": None})

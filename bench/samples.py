"""Seeded complex samples, from any generator of independent records."""

from dataclasses import dataclass, field

import numpy as np

import sparsemarg as sm


@dataclass(frozen=True)
class Sample:
    """A design whose weights and clusters both depend on the answers.

    Records whose first two answers agree are kept a third as often, and each has a further random
    chance. Within a cluster, a share of the records copy one record outright, and a larger share
    agree with it in whether the first answer is below the last. The design effects are unequal.
    """

    strata: int
    clusters: int | None  # in each stratum; `None` for one record in each
    design: dict = field(default_factory=dict)
    targets: bool = False  # calibrate to the size of the population in each stratum

    def __str__(self):
        drawn = f"{self.strata} x {self.clusters} clusters" if self.clusters else "weights"
        return ", ".join([drawn, *self.design.values(), *["calibrated"] * self.targets])

    def columns(self, records, seed):
        """Return about a fifth of the records, drawn by the design, with its columns."""
        rng = np.random.default_rng([seed, 2])
        n, size = len(records) // 2, self.strata * (self.clusters or 1)
        records, spare = records[:n].copy(), records[n:]
        cluster = rng.choice(size, n, p=rng.dirichlet(np.full(size, 12.0)))
        cluster[:size] = np.arange(size)
        if self.clusters:
            leader, chance = spare[:size][cluster], rng.random(n)
            is_rising = spare[size:, 0] < spare[size:, -1]
            for rising in (False, True):
                rows = (chance < 0.3) & ((leader[:, 0] < leader[:, -1]) == rising)
                records[rows] = rng.choice(spare[size:][is_rising == rising], rows.sum())
            records[chance > 0.92] = leader[chance > 0.92]
        chances = np.where(records[:, 0] == records[:, 1], 1 / 3, 1) * rng.uniform(0.4, 1, n)
        chances[:size] = 1  # so that no cluster is empty
        kept = rng.random(n) < chances
        columns = {f"X{i + 1}": column[kept] for i, column in enumerate(records.T)}
        stratum = cluster % self.strata
        return columns | {"w": 1 / chances[kept], "stratum": stratum[kept], "psu": cluster[kept]}

    def table(self, records, seed, **options):
        columns = self.columns(records, seed)
        names = [name for name in columns if name.startswith("X")]
        clusters = "psu" if self.clusters else None
        design = sm.Design(weights="w", strata="stratum", clusters=clusters, **self.design)
        if self.targets:
            sizes = dict.fromkeys(range(self.strata), len(records) / 2 / self.strata)
            design = sm.rake(columns, {"stratum": sizes}, design=design).design
        return sm.Table.from_records(columns, names, design=design, **options)

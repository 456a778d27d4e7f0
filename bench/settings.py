"""Settings for `calibrate.py`: seeded data in which a model is true, or false in a known way."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from itertools import combinations, pairwise

import numpy as np
import pandas as pd
from jobs import DATA, all_pairs, cycle, equal_means, equal_odds, homogeneity, steady_chain
from samples import Sample
from workloads import steady, with_dropout

import sparsemarg as sm

SKEWED, RARE = (0.6, 0.25, 0.1, 0.05), (0.55, 0.4, 0.04, 0.01)


@dataclass(frozen=True)
class Setting:
    make: Callable[[int], np.ndarray]  # records, from a seed
    model: Callable[[tuple[str, ...]], sm.Model]
    power: float | None = None  # the least that it should have, if the model is false
    options: dict = field(default_factory=dict)
    sample: Sample | None = None

    def fit(self, seed):
        records = self.make(seed)
        missing = {"missing": "ignorable"} if records.dtype == float else {}
        table = tabulated(records, self.sample, seed, **missing)
        return sm.fit(table, self.model(table.names), **self.options)


def tabulated(records, sample, seed, **options):
    if sample is None:
        return sm.Table.from_records(records, **options)
    return sample.table(records, seed, **options)


def sticky(waves, shares, people, seed, stay=0.6):
    """A stationary chain in which an answer is kept, or else drawn afresh with these shares."""
    rng = np.random.default_rng(seed)
    records = rng.choice(len(shares), (people, waves), p=shares)
    for wave in range(1, waves):
        records[:, wave] = np.where(
            rng.random(people) < stay, records[:, wave - 1], records[:, wave]
        )
    return records


def coins(variables, people, seed):
    return np.random.default_rng(seed).integers(2, size=(people, variables))


def unrelated(variables, levels, people, seed):
    return np.random.default_rng(seed).integers(levels, size=(people, variables))


def turning(waves, people, seed):
    """A stationary chain that only ever moves round its levels one way, so it is not reversible."""
    rng = np.random.default_rng(seed)
    moves = rng.random((people, waves)) < 0.3
    return (rng.integers(4, size=(people, 1)) + moves.cumsum(axis=1)) % 4


def classes(items, people, seed, sizes=(0.6, 0.4)):
    rng = np.random.default_rng(seed)
    yes = np.random.default_rng(0).uniform(0.05, 0.3, (len(sizes), items))
    yes[1], yes[2:, ::2] = 1 - yes[1], 0.85
    return (rng.random((people, items)) < yes[rng.choice(len(sizes), people, p=sizes)]).astype(int)


def two_parents(variables, people, seed, extra=0.0):
    """Binary variables, each with logits that are additive in the two before it."""
    rng = np.random.default_rng(seed)
    x = np.zeros((people, variables + 3))
    for i in range(3, variables + 3):
        logits = x[:, i - 1] - 0.8 * x[:, i - 2] + extra * x[:, i - 3] - 0.5
        x[:, i] = rng.logistic(size=people) < logits
    return x[:, 3:].astype(int)


def shopping(items, people, seed):
    """Baskets whose probabilities are products of one number for each item, and add up to one."""
    shares = 1 - 0.5 ** ((weights := np.geomspace(1, 0.1, items)) / weights.sum())
    records = np.random.default_rng(seed).random((3 * people, items)) < shares
    return records[records.any(axis=1)][:people].astype(int)


def with_blanks(make, seed, share=0.1):
    records = make(seed)
    return np.where(np.random.default_rng([seed, 1]).random(records.shape) < share, np.nan, records)


def leaving(make, seed):
    return with_dropout(make(seed), seed)


def prompted(make, seed):
    """Every second answer is often blank where the next one is 0, which is never blank."""
    records = make(seed).astype(float)
    chances = np.where(records[:, 1::2] == 0, 0.5, 0.1)
    records[:, ::2][np.random.default_rng([seed, 1]).random(chances.shape) < chances] = np.nan
    return records


def some_people(gaps, make, people, seed):
    """Records with blanks, but for the million whose coefficients stand for the truth."""
    return make(people, seed) if people == 10**6 else gaps(partial(make, people), seed)


@cache
def answers(file, first, last):
    return pd.read_csv(DATA / file).iloc[:, first:last].dropna().to_numpy(int)


def shuffled(file, first, last, seed, axis):
    """Real answers, shuffled within each person (`axis=1`) or within each item (`axis=0`)."""
    rng, records = np.random.default_rng(seed), answers(file, first, last)
    return rng.permuted(records[rng.integers(len(records), size=len(records))], axis=axis)


def chain(names):
    return sm.loglinear(*pairwise(names))


def apart(names):
    return sm.loglinear(*names)


def parents(make, names):
    return make({name: names[max(i - 2, 0) : i] for i, name in enumerate(names)})


def within_first(names):
    return sm.homogeneous(*names[1:], given=names[0])


def grouped(groups, make, seed):
    records = make(seed)
    return np.column_stack([np.arange(len(records)) % groups, records])


def equal_kappas(names):
    return sm.equal(*(sm.kappa(a, b) for a, b in pairwise(names)))


def fixed_shares(names):
    return sm.equal(*(sm.probability({name: 2}) for name in names), SKEWED[2])


def pairs_apart(names):
    first, *others = (sm.independent(a, b) for a, b in combinations(names, 2))
    for other in others:
        first &= other
    return first


def _latent(k):
    return lambda _: sm.latent_class(k)


BODY, ACL = ("body_satisfaction.csv", 1, 8), ("acl.csv", 0, 30)
PAIRS = Sample(15, 2)
FEW, USUAL = [PAIRS, Sample(1, 15)], [PAIRS, Sample(1, 15), Sample(5, 30), Sample(3, None)]
DESIGNS = [
    *USUAL,
    *(Sample(15, 2, {"replicates": kind}) for kind in ("jackknife", "brr", "bootstrap")),
    Sample(5, 6, targets=True),
]
TESTS = {
    # Marginal models
    "homogeneous, 2 x 2, 100": Setting(partial(steady, 2, 2, 100), homogeneity),
    "homogeneous, 2 x 4 skewed, 150": Setting(partial(sticky, 2, SKEWED, 150), homogeneity),
    "homogeneous, 3 x 3, 300": Setting(partial(steady, 3, 3, 300), homogeneity),
    "homogeneous, 3 x 7, 400": Setting(partial(steady, 3, 7, 400), homogeneity),
    "homogeneous, 6 x 4, 60": Setting(partial(steady, 6, 4, 60), homogeneity),
    "homogeneous, 12 x 5, 200": Setting(partial(steady, 12, 5, 200), homogeneity),
    "homogeneous, 12 x 5, 2,000": Setting(partial(steady, 12, 5, 2000), homogeneity),
    "homogeneous, 20 x 5, 500": Setting(partial(steady, 20, 5, 500), homogeneity),
    "homogeneous, 20 x 5, 3,000": Setting(partial(steady, 20, 5, 3000), homogeneity),
    "homogeneous, 40 x 5, 400": Setting(partial(steady, 40, 5, 400), homogeneity),
    "homogeneous, 40 x 5, 100": Setting(partial(steady, 40, 5, 100), homogeneity),
    "homogeneous, 15 x 4 skewed, 300": Setting(partial(sticky, 15, SKEWED, 300), homogeneity),
    "homogeneous, 15 x 4 rare, 300": Setting(partial(sticky, 15, RARE, 300), homogeneity),
    "homogeneous, 20 x 4 rare, unrelated, 500": Setting(
        partial(sticky, 20, RARE, 500, stay=0), homogeneity
    ),
    "homogeneous, 15 x 4 irreversible, 200": Setting(partial(turning, 15, 200), homogeneity),
    "homogeneous, 15 x 4 irreversible, 900": Setting(partial(turning, 15, 900), homogeneity),
    "homogeneous, 7 real items": Setting(partial(shuffled, *BODY, axis=1), homogeneity),
    "homogeneous, 30 real items": Setting(partial(shuffled, *ACL, axis=1), homogeneity),
    "homogeneous in 20 strata, 3 x 3, 400": Setting(
        partial(grouped, 20, partial(steady, 3, 3, 400)), within_first, options={"strata": "X1"}
    ),
    "homogeneous by GEE, 12 x 5, 200": Setting(
        partial(steady, 12, 5, 200), homogeneity, options={"method": "gee"}
    ),
    "equal means, 30 x 5, 150": Setting(partial(steady, 30, 5, 150), equal_means),
    "fixed shares, 10 x 4 skewed, 100": Setting(partial(sticky, 10, SKEWED, 100), fixed_shares),
    "equal kappas, 8 x 3, 150": Setting(partial(steady, 8, 3, 150), equal_kappas),
    "equal association, 3 x 3, 500": Setting(partial(steady, 3, 3, 500), equal_odds),
    "equal association, 12 x 4, 1,000": Setting(partial(steady, 12, 4, 1000), equal_odds),
    "equal association, 8 x 4 skewed, 400": Setting(partial(sticky, 8, SKEWED, 400), equal_odds),
    "pairs independent, 5 x 4 skewed, 150": Setting(
        partial(sticky, 5, SKEWED, 150, stay=0), pairs_apart
    ),
    # Log-linear, graphical, latent and relational models
    "independence, 2 x 2, 40": Setting(partial(coins, 2, 40), apart),
    "independence, 2 x 4 skewed, 100": Setting(partial(sticky, 2, SKEWED, 100, stay=0), apart),
    "independence, 4 x 3, 400": Setting(partial(sticky, 4, (1 / 3,) * 3, 400, stay=0), apart),
    "independence, 14 x 2, 90,000": Setting(partial(coins, 14, 90_000), apart),
    "independence, 10 x 4 rare, 300": Setting(partial(sticky, 10, RARE, 300, stay=0), apart),
    "independence, 7 real items": Setting(partial(shuffled, *BODY, axis=0), apart),
    "chain, 3 x 3, 1,000": Setting(partial(steady, 3, 3, 1000), chain),
    "chain, 5 x 3, 100": Setting(partial(steady, 5, 3, 100), chain),
    "chain, 20 x 4, 1,000": Setting(partial(steady, 20, 4, 1000), chain),
    "chain, 10 x 4 rare, 300": Setting(partial(sticky, 10, RARE, 300), chain),
    "cycle, 8 x 3, 400": Setting(partial(steady, 8, 3, 400), cycle),
    "all pairs, 6 x 3, 500": Setting(partial(steady, 6, 3, 500), all_pairs),
    "symmetry, 2 x 8, 150": Setting(partial(steady, 2, 8, 150), lambda names: sm.symmetry(*names)),
    "homogeneous chain, 5 x 3, 300": Setting(partial(steady, 5, 3, 300), steady_chain),
    "DAG, 15 x 2, 300": Setting(partial(two_parents, 15, 300), partial(parents, sm.dag)),
    "path model, 8 x 2, 300": Setting(
        partial(two_parents, 8, 300), partial(parents, sm.path_model)
    ),
    "2 latent classes, 5 x 2, 2,000": Setting(
        partial(classes, 5, 2000), _latent(2), options={"starts": 2}
    ),
    "2 latent classes, 12 x 2, 400": Setting(
        partial(classes, 12, 400), _latent(2), options={"starts": 2}
    ),
    "baskets, 12 x 2, 500": Setting(partial(shopping, 12, 500), sm.aitchison_silvey),
    # Blanks
    **{
        f"homogeneous, {waves} x {levels}, {people:,}, {name}": Setting(
            partial(gaps, partial(steady, waves, levels, people)), homogeneity
        )
        for name, gaps, sizes in [
            (
                "dropout",
                leaving,
                [(3, 3, 400), (4, 3, 2000), (6, 3, 600), (12, 4, 1000), (12, 4, 300)],
            ),
            ("blanks", with_blanks, [(3, 3, 400), (12, 4, 1000), (20, 5, 500), (30, 5, 150)]),
            ("half blank", partial(with_blanks, share=0.5), [(10, 4, 1000)]),
            ("blanks at random", prompted, [(12, 3, 1000)]),
        ]
        for waves, levels, people in sizes
    },
    "homogeneous, 15 x 4 skewed, 800, dropout": Setting(
        partial(leaving, partial(sticky, 15, SKEWED, 800)), homogeneity
    ),
    "equal means, 12 x 4, 500, dropout": Setting(
        partial(leaving, partial(steady, 12, 4, 500)), equal_means
    ),
    "equal association, 11 x 3, 1,500, dropout": Setting(
        partial(leaving, partial(steady, 11, 3, 1500)), equal_odds
    ),
    "equal kappas, 11 x 3, 600, blanks": Setting(
        partial(with_blanks, partial(steady, 11, 3, 600)), equal_kappas
    ),
    "chain, 12 x 4, 1,000, dropout": Setting(partial(leaving, partial(steady, 12, 4, 1000)), chain),
    "chain, 12 x 4, 1,000, blanks": Setting(
        partial(with_blanks, partial(steady, 12, 4, 1000)), chain
    ),
    "2 latent classes, 12 x 2, 400, blanks": Setting(
        partial(with_blanks, partial(classes, 12, 400)), _latent(2), options={"starts": 2}
    ),
    "tied chain, 8 x 3, 400, blanks": Setting(
        partial(with_blanks, partial(steady, 8, 3, 400)), lambda names: sm.markov(names, tied=True)
    ),
    # Survey designs. About a fifth of the records that are made are sampled.
    **{
        f"{name}, {sample}": Setting(partial(make, 5 * people), model, None, options, sample)
        for name, make, people, model, options, samples in [
            ("independence, 2 x 3, 600", partial(unrelated, 2, 3), 600, apart, {}, DESIGNS),
            ("independence, 2 x 4, 1,500", partial(unrelated, 2, 4), 1500, apart, {}, FEW),
            ("independence, 4 x 3, 2,000", partial(unrelated, 4, 3), 2000, apart, {}, USUAL),
            ("independence, 14 x 2, 1,000", partial(coins, 14), 1000, apart, {}, USUAL),
            ("homogeneous, 2 x 3, 600", partial(steady, 2, 3), 600, homogeneity, {}, USUAL),
            ("homogeneous, 6 x 4, 1,000", partial(steady, 6, 4), 1000, homogeneity, {}, USUAL),
            ("homogeneous, 30 x 5, 1,000", partial(steady, 30, 5), 1000, homogeneity, {}, DESIGNS),
            ("equal association, 3 x 3, 1,000", partial(steady, 3, 3), 1000, equal_odds, {}, FEW),
            ("chain, 12 x 3, 1,000", partial(steady, 12, 3), 1000, chain, {}, USUAL),
            ("cycle, 6 x 3, 1,000", partial(steady, 6, 3), 1000, cycle, {}, FEW),
            (
                "2 latent classes, 10 x 2, 1,000",
                partial(classes, 10),
                1000,
                _latent(2),
                {"starts": 2},
                FEW,
            ),
            (
                "homogeneous, 12 x 4, 1,000, blanks",
                partial(some_people, with_blanks, partial(steady, 12, 4)),
                1000,
                homogeneity,
                {},
                FEW[:1],
            ),
        ]
        for sample in samples
    },
    # False models
    f"homogeneous, 30 x 5, 1,000, {PAIRS}, drift": Setting(
        partial(steady, 30, 5, 5000, drift=0.3), homogeneity, 0.5, sample=PAIRS
    ),
    "homogeneous, 12 x 4, 1,000, dropout, drift": Setting(
        partial(leaving, partial(steady, 12, 4, 1000, drift=0.12)), homogeneity, 0.65
    ),
    "chain, 12 x 4, 1,000, dropout, echo": Setting(
        partial(leaving, partial(steady, 12, 4, 1000, echo=0.08)), chain, 0.9
    ),
    "homogeneous, 20 x 5, 500, drift": Setting(
        partial(steady, 20, 5, 500, drift=0.2), homogeneity, 0.88
    ),
    "homogeneous, 40 x 5, 400, drift": Setting(
        partial(steady, 40, 5, 400, drift=0.2), homogeneity, 0.83
    ),
    "chain, 20 x 4, 1,000, echo": Setting(partial(steady, 20, 4, 1000, echo=0.08), chain, 0.95),
    "DAG, 15 x 2, 300, third parent": Setting(
        partial(two_parents, 15, 300, extra=0.6), partial(parents, sm.dag), 0.5
    ),
    "2 latent classes for 3, 12 x 2, 400": Setting(
        partial(classes, 12, 400, sizes=(0.45, 0.4, 0.15)), _latent(2), 0.5, {"starts": 2}
    ),
}


@dataclass(frozen=True)
class Quantity:
    """A coefficient of the records that `make(people, seed)` gives, under a true model or none."""

    make: Callable[[int, int], np.ndarray]
    people: int
    coefficient: sm.Coefficient
    model: Callable[[tuple[str, ...]], sm.Model] | None = None
    intervals: str = "normal"
    method: str = "auto"
    sample: Sample | None = None

    def truth(self):
        table = sm.Table.from_records(self.make(1_000_000, 10**6))
        return sm.estimate(table, self.coefficient).estimates[0]

    def estimate(self, seed):
        records = self.make(self.people, seed)
        levels = {f"X{i + 1}": range(int(np.nanmax(records)) + 1) for i in range(records.shape[1])}
        data = tabulated(records, self.sample, seed, levels=levels, missing="ignorable")
        if self.model is not None:
            data = sm.fit(data, self.model(data.names), method=self.method)
        return next(iter(sm.estimate(data, self.coefficient, intervals=self.intervals).values()))


SHARE, MEAN, KAPPA = sm.probability({"X2": 2}), sm.mean("X2"), sm.kappa("X1", "X2")
ODDS, ITEMS = sm.log_odds_ratios("X1", "X2")[0], ("X1", "X2", "X3", "X4")
CLOSE = partial(sticky, 4, SKEWED, stay=0.85)
LEAVING, LAST = partial(some_people, leaving, partial(steady, 12, 4)), sm.probability({"X12": 0})
INTERVALS = {
    "probability, skewed, 60": Quantity(CLOSE, 60, SHARE),
    "probability, skewed, 300": Quantity(CLOSE, 300, SHARE),
    "mean, skewed, 60": Quantity(CLOSE, 60, MEAN),
    "variance, skewed, 150": Quantity(CLOSE, 150, sm.variance("X2")),
    "entropy, skewed, 150": Quantity(CLOSE, 150, sm.entropy("X2")),
    "kappa, 30": Quantity(CLOSE, 30, KAPPA),
    "kappa, 200": Quantity(CLOSE, 200, KAPPA),
    "probability, profile, skewed, 150": Quantity(CLOSE, 150, SHARE, intervals="profile"),
    "correlation, 60": Quantity(partial(steady, 2, 5), 60, sm.correlation("X1", "X2")),
    "correlation, skewed, 400": Quantity(CLOSE, 400, sm.correlation("X1", "X2")),
    "gamma, 100": Quantity(partial(steady, 2, 4), 100, sm.gamma("X1", "X2")),
    "alpha, 100": Quantity(partial(steady, 4, 4), 100, sm.cronbach_alpha(*ITEMS)),
    "Mokken's H, 200": Quantity(CLOSE, 200, sm.mokken_h(*ITEMS)),
    "log odds ratio, 300": Quantity(partial(steady, 2, 3), 300, ODDS),
    "probability, homogeneous, 12 x 5, 200": Quantity(
        partial(steady, 12, 5), 200, SHARE, homogeneity
    ),
    "probability, homogeneous, 12 x 5, 800": Quantity(
        partial(steady, 12, 5), 800, SHARE, homogeneity
    ),
    "probability, homogeneous, 20 x 5, 500": Quantity(
        partial(steady, 20, 5), 500, SHARE, homogeneity
    ),
    "probability, homogeneous, 40 x 5, 400": Quantity(
        partial(steady, 40, 5), 400, SHARE, homogeneity
    ),
    "mean, homogeneous, 20 x 5, 500": Quantity(partial(steady, 20, 5), 500, MEAN, homogeneity),
    "kappa, homogeneous, 20 x 5, 500": Quantity(partial(steady, 20, 5), 500, KAPPA, homogeneity),
    "probability, homogeneous, 15 x 4 skewed, 300": Quantity(
        partial(sticky, 15, SKEWED), 300, SHARE, homogeneity
    ),
    "probability, homogeneous by GSK, 20 x 5, 500": Quantity(
        partial(steady, 20, 5), 500, SHARE, homogeneity, method="gsk"
    ),
    "probability, homogeneous by GEE, 12 x 5, 200": Quantity(
        partial(steady, 12, 5), 200, SHARE, homogeneity, method="gee"
    ),
    "kappa, homogeneous by GEE, 12 x 5, 200": Quantity(
        partial(steady, 12, 5), 200, KAPPA, homogeneity, method="gee"
    ),
    "kappa, homogeneous, 6 x 4, 400": Quantity(partial(steady, 6, 4), 400, KAPPA, homogeneity),
    "mean, equal means, 30 x 5, 150": Quantity(partial(steady, 30, 5), 150, MEAN, equal_means),
    "log odds ratio, equal association, 12 x 4, 1,000": Quantity(
        partial(steady, 12, 4), 1000, ODDS, equal_odds
    ),
    "kappa, chain, 20 x 4, 300": Quantity(partial(steady, 20, 4), 300, KAPPA, chain),
    "probability, homogeneous, 12 x 4, 500, dropout": Quantity(LEAVING, 500, LAST, homogeneity),
    "kappa, homogeneous, 12 x 4, 500, dropout": Quantity(
        LEAVING, 500, sm.kappa("X11", "X12"), homogeneity
    ),
    "probability, chain, 12 x 4, 500, dropout": Quantity(LEAVING, 500, LAST, chain),
    "probability, 2 latent classes, 12 x 2, 400, blanks": Quantity(
        partial(some_people, with_blanks, partial(classes, 12)),
        400,
        sm.probability({"X2": 1}),
        _latent(2),
    ),
    **{
        f"{name}, {sample}": Quantity(make, 5 * people, coefficient, model, sample=sample)
        for name, make, people, coefficient, model, samples in [
            ("probability, skewed, 600", CLOSE, 600, SHARE, None, DESIGNS),
            ("kappa, 600", partial(steady, 2, 3), 600, KAPPA, None, USUAL),
            ("log odds ratio, 1,000", partial(steady, 2, 3), 1000, ODDS, None, FEW),
            ("mean, homogeneous, 4 x 3, 600", partial(steady, 4, 3), 600, MEAN, homogeneity, USUAL),
            (
                "probability, homogeneous, 30 x 5, 1,000",
                partial(steady, 30, 5),
                1000,
                SHARE,
                homogeneity,
                USUAL,
            ),
            ("kappa, chain, 12 x 3, 1,000", partial(steady, 12, 3), 1000, KAPPA, chain, FEW),
            (
                "probability, homogeneous, 12 x 4, 600, dropout",
                LEAVING,
                600,
                LAST,
                homogeneity,
                FEW,
            ),
        ]
        for sample in samples
    },
}

# Settings that miss their target, for the reasons in docs/calibration.md.
LIMITS = {
    "homogeneous, 2 x 3, 600, 1 x 15 clusters",
    "kappa, 600, 15 x 2 clusters",
    "kappa, 600, 1 x 15 clusters",
    "log odds ratio, 1,000, 1 x 15 clusters",
    "probability, homogeneous, 30 x 5, 1,000, weights",
}

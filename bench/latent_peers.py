"""Latent classes by StepMix, hidden chains by hmmlearn, and a DAG with blanks by pyAgrum.

Each returns the log-likelihood that it reached. Tolerances are each library's default, but for
hmmlearn's cap of 10 iterations, which stops far short of any maximum.
"""

import warnings

import numpy as np

STARTS = 20


def stepmix(frame, classes):
    from stepmix.stepmix import StepMix

    codes = frame.rank(method="dense") - 1
    model = StepMix(
        classes, measurement="categorical_nan", n_init=STARTS, random_state=0, progress_bar=0
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return model.fit(codes).score(codes) * len(codes)


def hmmlearn(frame, states):
    from hmmlearn.hmm import CategoricalHMM

    codes = np.unique(frame.to_numpy(), return_inverse=True)[1].reshape(-1, 1)
    lengths = [frame.shape[1]] * len(frame)
    models = (CategoricalHMM(states, n_iter=1000, random_state=seed) for seed in range(STARTS))
    return max(model.fit(codes, lengths).score(codes, lengths) for model in models)


def pyagrum(frame, parents):
    """Return the tables that EM finds, by variable, with the parents' axes first."""
    import pyagrum

    network = pyagrum.BayesNet()
    text = frame.map(lambda x: "?" if np.isnan(x) else f"v{x:.0f}")
    for name in frame:
        network.add(pyagrum.LabelizedVariable(name, name, sorted(set(text[name]) - {"?"})))
    for name, own in parents.items():
        for parent in reversed(own):
            network.addArc(parent, name)
    learner = pyagrum.BNLearner(text, network, ["?"])
    learner.useSmoothingPrior(1e-6)
    learner.useEM(1e-6)
    learnt = learner.learnParameters(network.dag())
    return {
        name: learnt.cpt(name).reorganize([name, *reversed(parents.get(name, []))]).toarray()
        for name in frame
    }


def dag_loglik(frame, parents, tables):
    """Return the log-likelihood of a small DAG's tables, by listing its cells."""
    axis = {name: i for i, name in enumerate(frame)}
    factors = [(tables[x], [axis[y] for y in (*parents.get(x, []), x)]) for x in frame]
    joint = np.einsum(*(part for factor in factors for part in factor), list(axis.values()))
    codes = (frame.rank(method="dense") - 1).to_numpy()
    cells = (tuple(slice(None) if np.isnan(x) else int(x) for x in row) for row in codes)
    return sum(np.log(joint[cell].sum()) for cell in cells)

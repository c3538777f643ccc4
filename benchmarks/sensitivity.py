"""Does the gate stop faults that were made before the model, and does `novelty` rank their rows first?

    python -m benchmarks.sensitivity corpus.npz
    python -m benchmarks.sensitivity corpus.npz --ranking --baselines 3
    python -m benchmarks.sensitivity corpus.npz --harmless

The file has healthy `rows`, and may have the `document` of each, in which case all rows are normalised. Every other
array of that width holds rows with one fault, apart from `copies`. A baseline is half of the documents, and a batch is
whole documents from the other half, in which some rows are replaced. The gate gets no tolerance, and gets
labels only in one of the healthy cases.
"""

import argparse
from functools import cache, partial

import numpy as np

import knt_dask as knt
from benchmarks.gate.faults import normalised
from benchmarks.simulate import repeat, table_head, table_row

SPOILED_SHARES = {20: 1.0, 200: 0.2, 1000: 0.03}
HEALTHY, SHUFFLED, LABELLED = "healthy", "healthy, shuffled", "healthy, shuffled, with labels"
RANKED_ROWS = 2000


@cache
def load(path):
    """The healthy rows, each one's document, and the rows of each fault."""
    with np.load(path) as stored:
        arrays = {name: stored[name].astype(np.float32) for name in stored if stored[name].ndim == 2}
        documents = stored.get("document")
    arrays.pop("copies", None)
    if documents is None:
        return (rows := arrays.pop("rows")), np.arange(len(rows)), arrays
    arrays = {name: normalised(rows) for name, rows in arrays.items()}
    return arrays.pop("rows"), np.unique(documents, return_inverse=True)[1], arrays


def in_random_order(rng, documents, among):
    """The numbers of the rows `among`, with the documents shuffled and each one kept whole."""
    return among[np.argsort(rng.permutation(documents.max() + 1)[documents[among]], kind="stable")]


def halves(rng, documents):
    is_trusted = (rng.permutation(documents.max() + 1) % 2 == 0)[documents]
    return in_random_order(rng, documents, np.flatnonzero(is_trusted)), np.flatnonzero(~is_trusted)


def verdicts(options, rng, run):
    """For one baseline, and each case and size: whether each batch failed, and whether for damage."""
    rows, documents, faults = load(options.data)
    trusted, others = halves(rng, documents)
    baseline, found = knt.Baseline.fit(rows[trusted]), {}
    counts = {HEALTHY: options.healthy, SHUFFLED: options.shuffled} | dict.fromkeys(faults, options.faulty)
    for size, share in SPOILED_SHARES.items():
        for case in (case for case, count in counts.items() for _ in range(count)):
            numbers, count = in_random_order(rng, documents, others)[:size], round(share * size)
            numbers = rng.permutation(numbers) if case == SHUFFLED else numbers
            batch = rows[numbers]
            if case in faults:
                batch[rng.choice(size, count, replace=False)] = rng.choice(faults[case], count, replace=False)
            _judge(found, case, batch, baseline)
            if case == SHUFFLED:
                _judge(found, LABELLED, batch, baseline, related=documents[numbers])
    return found


def _judge(found, case, batch, baseline, **options):
    report = knt.validate(batch, baseline=baseline, **options)
    found.setdefault((case, len(batch)), []).append((not report.passed, bool(report.damage)))


def show_verdicts(runs, faults):
    shares = {key: np.mean([pair for run in runs for pair in run[key]], axis=0) for key in runs[0]}
    table_head("Batch", *(f"{share:.0%} of {size:,}" for size, share in SPOILED_SHARES.items()), "For damage")
    for case in dict.fromkeys(case for case, _ in shares):
        failed, damaged = np.transpose([shares[case, size] for size in SPOILED_SHARES])
        table_row(case, *(f"{share:.1%}" for share in failed), f"{damaged.mean():.1%}")
    if stopped := [share[0] for (case, _), share in shares.items() if case in faults]:
        print(f"\nStopped: {np.mean(stopped):.1%}")


def harmless(options, rng, run):
    """As `verdicts`, for changes that are no damage. If the file has each row's `label`, one class is left out."""
    from ml_dtypes import bfloat16

    rows, documents, faults = load(options.data)
    trusted, others = halves(rng, documents)
    new_rows = {"a new topic": faults["other_topic"]} if "other_topic" in faults else {}
    with np.load(options.data) as stored:
        if (labels := stored.get("label")) is not None:
            is_new = labels == np.unique(labels)[run % len(np.unique(labels))]
            trusted, others, new_rows = (
                trusted[~is_new[trusted]],
                others[~is_new[others]],
                {"a new class": rows[is_new]},
            )
    baseline, found = knt.Baseline.fit(rows[trusted]), {}
    for size, share in SPOILED_SHARES.items():
        for _ in range(options.faulty):
            healthy, count = rows[in_random_order(rng, documents, others)[:size]], round(share * size)
            batches = {kind.__name__: healthy.astype(kind).astype(np.float32) for kind in (np.float16, bfloat16)}
            for case, pool in new_rows.items():
                batches[case] = np.vstack([healthy[count:], rng.choice(pool, count, replace=False)])
            for case, batch in batches.items():
                _judge(found, case, batch, baseline)
    return found


def areas(options, rng, run):
    """For one baseline and each fault: the area under the ROC curve of each way to rank rows."""
    from sklearn.ensemble import IsolationForest
    from sklearn.metrics import roc_auc_score
    from sklearn.neighbors import NearestNeighbors

    rows, documents, faults = load(options.data)
    trusted, others = (rows[numbers] for numbers in halves(rng, documents))
    sets = [rng.choice(others, min(RANKED_ROWS, len(others)), replace=False), *faults.values()]
    every, edges = np.vstack(sets), np.cumsum(list(map(len, sets)))[:-1]
    rankings = (
        knt.score_rows(every, baseline=knt.Baseline.fit(trusted))["novelty"].compute().to_numpy(),
        NearestNeighbors(n_neighbors=3).fit(trusted).kneighbors(every)[0].mean(axis=1),
        -IsolationForest(random_state=run).fit(trusted).score_samples(every),
    )
    return [
        [roc_auc_score(np.arange(len(healthy) + len(one)) >= len(healthy), np.append(healthy, one)) for one in spoiled]
        for healthy, *spoiled in (np.split(scores, edges) for scores in rankings)
    ]


def show_areas(runs, faults):
    means = np.mean(runs, axis=0).T
    table_head("Fault", "novelty", "Neighbour distance", "Isolation forest")
    for name, row in zip([*faults, "mean"], [*means, means.mean(axis=0)], strict=True):
        table_row(name, *(f"{area:.3f}" for area in row))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data")
    instead = parser.add_mutually_exclusive_group()
    instead.add_argument("--ranking", action="store_true", help="compare novelty with scikit-learn")
    instead.add_argument("--harmless", action="store_true", help="try rounding, a new topic and a new class")
    for name, default in {"baselines": 20, "healthy": 15, "shuffled": 3, "faulty": 2, "seed": 0, "jobs": 1}.items():
        parser.add_argument(f"--{name}", type=int, default=default, help=f"(default: {default})")
    options = parser.parse_args()
    trial = partial(areas if options.ranking else harmless if options.harmless else verdicts, options)
    runs = repeat(trial, f"sensitivity {options.seed}", options.baselines, options.jobs)
    (show_areas if options.ranking else show_verdicts)(runs, load(options.data)[2])


if __name__ == "__main__":
    main()

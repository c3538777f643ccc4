"""Near-duplicates, comparisons and the audit.

python -m benchmarks.embeddings recall corpus.npz   # a file as for benchmarks.sensitivity
python -m benchmarks.embeddings peers corpus.npz    # needs semhash and faiss-cpu
python -m benchmarks.embeddings growth corpus.npz   # needs about 30 GB of disk
python -m benchmarks.embeddings audit corpus.npz
python -m benchmarks.embeddings compare old.npy new.npy   # the same items under two models
"""

import argparse

from benchmarks.embeddings import comparing, recall, speed


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parts = {part.__name__: part for part in (recall.recall, speed.peers, speed.growth, speed.audit, comparing.compare)}
    parser.add_argument("part", choices=parts)
    parser.add_argument("paths", nargs="+")
    parser.add_argument("--rows", type=int, default=10**6, help="of the table that is timed (default: 1000000)")
    parser.add_argument("--runs", type=int, default=100, help="samples for the interval of compare (default: 100)")
    options = parser.parse_args()
    parts[options.part](options)


if __name__ == "__main__":
    main()

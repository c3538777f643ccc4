import argparse
import sys
import tempfile
from pathlib import Path

from benchmarks.scale import growth, large, predicted, speedup
from benchmarks.scale.rig import Setup

BENCHMARKS = {
    "growth": (growth.run, "time and peak memory over 1e5, 1e6 and 1e7 rows x 128, from disk"),
    "speedup": (speedup.run, "one worker, two workers and two threads, for both engines"),
    "lazy": (large.lazy, "1e8 x 64, generated lazily, on two workers of 1 GB"),
    "store": (large.store, "a store five times the size of two workers' memory"),
    "memory": (predicted.run, "the plan's memory and time against measured ones"),
    "graph": (large.graph, "building the graphs for 1e9 x 768"),
}


def main():
    listing = "\n".join(f"{name:9}{text}" for name, (_, text) in BENCHMARKS.items())
    parser = argparse.ArgumentParser(
        "python -m benchmarks.scale", epilog=listing, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="+", choices=BENCHMARKS)
    parser.add_argument("--scale", type=float, default=1, help="a factor on the rows; the targets hold at 1")
    parser.add_argument("--chunk-mb", type=float, default=16, help="the size of a chunk (default: 16)")
    parser.add_argument("--folder", help="where to write the stores, which take up to 7 GB and are deleted")
    args = parser.parse_args()
    met = []
    for name in args.names:
        run, text = BENCHMARKS[name]
        print(f"\n{text}\n", flush=True)
        with tempfile.TemporaryDirectory(dir=args.folder) as folder:
            met.append(run(Setup(Path(folder), args.scale, args.chunk_mb * 1e6)))
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())

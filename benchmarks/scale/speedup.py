"""Two single-threaded workers against one, and against two threads."""

from benchmarks.scale.rig import on_threads, on_workers, target, workers
from benchmarks.simulate import table_head, table_row

CASES = {"nystrom": (3e6, 128), "exact": (3e4, 64)}


def run(setup):
    shapes = {method: (int(rows * setup.scale), columns) for method, (rows, columns) in CASES.items()}
    stores = {method: setup.store(*shape, name=method) for method, shape in shapes.items()}
    seconds = {method: [] for method in CASES}
    for count in (1, 2):
        with workers(count, "2GB") as client:
            for method, store in stores.items():
                seconds[method].append(on_workers(client, store, method=method).seconds)
    table_head("Engine", "Data", "One worker", "Two workers", "Two threads")
    for method, store in stores.items():
        seconds[method].append(on_threads(store, method=method).seconds)
        table_row(method, "{:,} x {}".format(*shapes[method]), *(f"{each:.1f} s" for each in seconds[method]))
    print()
    met = []
    for method, (one, two, threads) in seconds.items():
        gain, overhead = one / two, two / threads
        met.append(target(f"{method}, one worker's time over two's", f"{gain:.2f}", "at least 1.8", gain >= 1.8))
        met.append(target(f"{method}, two workers' over threads'", f"{overhead:.2f}", "at most 1.25", overhead <= 1.25))
    return all(met)

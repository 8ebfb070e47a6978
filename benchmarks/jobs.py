"""`psa predict` and `psa calibrate` as whole processes on millions of rows, and on two workers."""

from __future__ import annotations

import argparse
import os
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.measure import data_folder, isolated, print_table, timed
from benchmarks.processes import Run, run_python

PSA = ["-m", "psa_jax"]
TARGET, ROW_GROUP = "class", 1 << 17
# The same streaming copy, on all cores, with nothing in between.
ARROW = """
import sys
from pyarrow import parquet
source = parquet.ParquetFile(sys.argv[1])
with parquet.ParquetWriter(sys.argv[2], source.schema_arrow) as writer:
    for batch in source.iter_batches(1 << 17):
        writer.write_batch(batch)
"""


def write_rows(path: Path, rows: int, blank: float = 0) -> None:
    """Rows of `adult`, with a third of their cells taken from other rows of the same class."""
    import pyarrow as pa
    from pyarrow import csv, parquet

    table = csv.read_csv(data_folder() / "tabular" / "adult.csv").sort_by(TARGET)
    labels = table[TARGET].to_numpy()
    first, last = (np.searchsorted(labels, labels, side) for side in ("left", "right"))
    noise = np.random.default_rng(0)
    schema = table.schema.append(pa.field("id", pa.int64()))
    with parquet.ParquetWriter(path, schema) as writer:
        for start in range(0, rows, ROW_GROUP):
            own = noise.integers(len(table), size=min(ROW_GROUP, rows - start))
            columns = []
            for column in table.columns:
                other = noise.integers(first[own], last[own])
                chosen = np.where(noise.random(len(own)) < 1 / 3, other, own)
                columns.append(column.take(pa.array(chosen, mask=noise.random(len(own)) < blank)))
            writer.write_table(pa.table([*columns, start + np.arange(len(own))], schema=schema))


def checked(arguments: list, cache: Path, repeats: int = 1) -> Run:
    """The fastest of some runs, all of which must succeed."""
    runs = [run_python(arguments, seconds=3600, cache=str(cache / "cache")) for _ in range(repeats)]
    if any(run.status != "done" for run in runs):
        raise SystemExit(f"{arguments} failed.")
    return min(runs, key=lambda run: run.seconds)


def streaming(folder: Path, sizes: list[int]) -> None:
    """Prediction beside a plain copy by Arrow, and calibration, at each size."""
    model, table, output = (folder / n for n in ("model.psa", "rows.parquet", "out.parquet"))
    lines = []
    for rows in sizes:
        isolated(write_rows, table, rows)
        common = [model, table, "--target", TARGET, "-o"]
        arrow = checked(["-c", ARROW, table, output], folder, 2)
        predict = checked([*PSA, "predict", *common, output, "--keep", "id"], folder, 2)
        calibrate = checked([*PSA, "calibrate", *common, folder / "new.psa", "--l2", "1"], folder)
        ratio = predict.seconds / arrow.seconds
        lines.append([rows, arrow.seconds, *predict[1:3], ratio, *calibrate[1:3]])
    header = ["rows", "Arrow s", "predict s", "MiB", "times Arrow", "calibrate s", "MiB"]
    print_table(header, lines)


def two_workers(folder: Path, rows: int) -> list[float]:
    """Rows with 30% of their cells blank, on one worker and on two. Each is held to one core.

    Returns the seconds of each, the better of two runs, with no compiled kernels kept.
    """
    import pandas as pd

    isolated(write_rows, folder / "blank.parquet", rows, 0.3)
    cores, times, outputs = sorted(os.sched_getaffinity(0)), [], []
    for count in (1, 2):
        command = [sys.executable, *PSA, "predict", "model.psa", "blank.parquet"]
        command += ["--target", TARGET, "-o", "out-{worker}.parquet", "--workers", str(count)]
        if count > 1:
            with socket.create_server(("127.0.0.1", 0)) as probe:
                command += ["--coordinator", f"127.0.0.1:{probe.getsockname()[1]}"]

        def run(command: list[str] = command, count: int = count) -> list[int]:
            workers = [
                subprocess.Popen(
                    ["taskset", "-c", str(cores[i]), *command, "--worker", str(i)],
                    cwd=folder,
                    env=os.environ | {"XDG_CACHE_HOME": tempfile.mkdtemp(dir=folder)},
                )
                for i in range(count)
            ]
            return [worker.wait() for worker in workers]

        runs = [timed(run) for _ in range(2)]
        if any(code for codes, _ in runs for code in codes):
            raise SystemExit(f"{command} failed.")
        parts = [pd.read_parquet(folder / f"out-{i}.parquet") for i in range(count)]
        outputs.append(pd.concat(parts, ignore_index=True))
        times.append(min(seconds for _, seconds in runs))
    pd.testing.assert_frame_equal(*outputs, rtol=1e-12)
    return times


def main(argv: list[str]) -> None:
    """Fit 30 rules to `adult`, and run the jobs with them."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks jobs", description=__doc__)
    parser.add_argument("--rows", type=int, nargs="*", default=[10**6, 10**7])
    parser.add_argument("--worker-rows", type=int, nargs="*", default=[10**6, 4 * 10**6])
    options = parser.parse_args(argv)
    adult = data_folder() / "tabular" / "adult.csv"
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        checked([*PSA, "fit", adult, "--target", TARGET, "-o", folder / "model.psa"], folder)
        if options.rows:
            streaming(folder, options.rows)
        if options.worker_rows:
            times = [(rows, *two_workers(folder, rows)) for rows in options.worker_rows]
            header = ["rows", "one worker s", "two workers s", "times one worker"]
            print_table(header, ([rows, one, two, one / two] for rows, one, two in times))

"""Run the benchmarks: `python -m benchmarks [--quick] [NAME ...]`."""

import argparse
import importlib
import shutil
import sys
from pathlib import Path

from benchmarks.harness import Report

PEERS = """The peers are installed with:
  apt-get install r-cran-epi r-cran-popepi r-cran-survival r-cran-cmprsk r-cran-mgcv r-cran-gnm \\
      r-cran-mets r-cran-riskregression r-cran-relsurv r-cran-msm r-cran-jsonlite \\
      libopenblas0-pthread
  .venv/bin/pip install glum survival
"""


def main():
    names = sorted(p.stem.removeprefix("bench_") for p in Path(__file__).parent.glob("bench_*.py"))
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(names)}")
    parser.add_argument("--quick", action="store_true", help="small data; judge no target")
    arguments = parser.parse_args()
    print(PEERS)
    if shutil.which("Rscript") is None:
        sys.exit("R is not installed.")
    sys.stdout.reconfigure(line_buffering=True)
    report = Report(arguments.quick)
    for name in arguments.names or names:
        importlib.import_module(f"benchmarks.bench_{name}").run(report)
    if report.missed:
        sys.exit("Targets missed: " + "; ".join(report.missed))


if __name__ == "__main__":
    main()

"""Run the studies and print their tables as Markdown."""

import argparse
import os
import platform
import time
from importlib import import_module
from importlib.metadata import version

# Each study's module, and its function if that is not `run`.
STUDIES = {
    "accuracy": "accuracy",
    "coverage": "coverage",
    "random_problems": "random_problems",
    "calibration": "calibration",
    "weights": "rows.weights",
    "groups": "rows.groups",
    "structure": "rows.structure",
    "aliasing": "rows.structure:aliasing",
    "trouble_rows": "trouble.studies:rows",
    "trouble_intervals": "trouble.studies:intervals",
    "trouble_designs": "trouble.studies:designs",
    "trouble_tables": "trouble.studies:tables",
    "real_tables": "trouble.real_tables",
    "feature_groups": "feature_groups",
    "given_data": "given_data",
    "analyst": "analyst",
    "reports": "reports",
    "pooled": "reports:pooled",
    "reading": "reading",
    "peers": "peers",
    "many_outputs": "peers:many_outputs",
    "papers": "papers",
    "scale": "scale",
    "model_based": "model_based",
    "running": "running:checks",
    "running_intervals": "running:intervals",
    "running_speed": "running:speed",
    "few_runs": "few_runs.studies:run_accuracy",
    "few_runs_intervals": "few_runs.studies:run_intervals",
    "few_runs_speed": "few_runs.studies:speed",
    "assisted": "few_runs.assisted",
    "assisted_speed": "few_runs.assisted:speed",
    "rough": "few_runs.rough_studies",
    "quantiles": "few_runs.rough_studies:quantiles",
    "reliability": "reliability",
    "reliability_speed": "reliability:speed",
    "chosen_runs": "reliability:chosen_runs",
    "shares": "shares.studies:tables",
    "shares_boosted": "shares.studies:boosted",
    "shares_speed": "shares.studies:speed",
    "inspection": "inspection",
    "inspection_speed": "inspection:speed",
    "inspection_width": "inspection:width",
    "screening": "screening",
    "screening_real": "screening:real_data",
    "screening_speed": "screening:speed",
    "constants": "constants.general",
    "corrections": "constants.corrections",
    "partition_constants": "constants.partition",
}

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("studies", nargs="*", help=f"any of {', '.join(STUDIES)}; all by default")
parser.add_argument(
    "--quick", action="store_true", help="small sizes, to check that all of it runs"
)
args = parser.parse_args()
if unknown := set(args.studies) - set(STUDIES):
    parser.error(f"there is no study {unknown.pop()!r}")

packages = ", ".join(
    f"{name} {version(name)}" for name in ("sensest", "numpy", "scipy", "scikit-learn")
)
print(
    f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}, {packages}"
)
for study in args.studies or STUDIES:
    print(f"\n## {study}", flush=True)
    start = time.perf_counter()
    module, _, function = STUDIES[study].partition(":")
    getattr(import_module(f"benchmarks.{module}"), function or "run")(args.quick)
    print(f"\n({time.perf_counter() - start:.0f} s)")

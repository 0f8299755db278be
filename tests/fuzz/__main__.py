"""Check generated models until the time is up. `make fuzz MINUTES=20` runs this."""

import argparse
import os
import sys
import time
import traceback

import jax
from fuzz import checks
from fuzz.generated import Recipe

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--minutes", type=float, default=1)
parser.add_argument("--seed", type=int, default=int(time.time()), help="of the first model")
arguments = parser.parse_args()
# These kernels will never be wanted again.
os.environ["JAXCOEXIST_CACHE"] = "off"
seed, rates, failures, deadline = arguments.seed, 0, 0, time.monotonic() + 60 * arguments.minutes
while time.monotonic() < deadline or seed == arguments.seed:
    path = checks.PATHS[seed % len(checks.PATHS)]
    try:
        rates += checks.check(Recipe.of(seed), path)
    except Exception:
        failures += 1
        print(f"{Recipe.of(seed)}, {path.__name__}:\n{traceback.format_exc(-3)}", flush=True)
    seed += 1
    if seed % 100 == 0:
        jax.clear_caches()
print(f"{seed - arguments.seed} models from seed {arguments.seed}, {rates} rates compared, {failures} failed")
sys.exit(failures > 0)

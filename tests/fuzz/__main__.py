"""Check generated models until the time is up. `make fuzz MINUTES=20` runs this."""

import argparse
import os
import sys
import time
import traceback
from collections import defaultdict

import jax
import numpy as np
from fuzz import checks
from fuzz.generated import Recipe

# Fewer cells than this say little about the share that is compared.
_ENOUGH_CELLS = 40

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--minutes", type=float, default=1)
parser.add_argument("--seed", type=int, default=int(time.time()), help="of the first model")
arguments = parser.parse_args()
jax.config.update("jax_num_cpu_devices", 2)
# These kernels will never be wanted again.
os.environ["JAXCOEXIST_CACHE"] = "off"
seed, cells, failures, deadline = arguments.seed, defaultdict(list), 0, time.monotonic() + 60 * arguments.minutes
while time.monotonic() < deadline or seed == arguments.seed:
    recipe = Recipe.of(seed)
    names = [name for name in checks.CHECKS if checks.suits(recipe, name)]
    name = names[seed % len(names)]
    try:
        cells[name] += checks.check(recipe, name)
    except Exception:
        failures += 1
        print(f"Seed {seed}, {name}:\n{traceback.format_exc(-1)}", flush=True)
    seed += 1
    if seed % 100 == 0:
        jax.clear_caches()
for name, compared in sorted(cells.items()):
    too_few = len(compared) >= _ENOUGH_CELLS and bool(np.mean(compared) < checks.LEAST_SHARE)
    failures += too_few
    print(f"{name}: {sum(compared)} of {len(compared)} cells compared{', which is too few' * too_few}")
print(f"{seed - arguments.seed} models from seed {arguments.seed}, {failures} failed")
sys.exit(failures > 0 or not any(map(any, cells.values())))

"""List the figures, or draw them all."""

import importlib
import pkgutil
import time
from pathlib import Path

from sweeps import _figure


def main() -> None:
    parser = _figure.parser("python -m sweeps", "List the figures, or draw them all.")
    parser.add_argument("--all", action="store_true", help="draw every figure")
    options = parser.parse_args()
    if options.set or Path(options.out).suffix in _figure.SUFFIXES:
        parser.error("--set and a picture's name apply to one figure, as in python -m sweeps.kc2008_fig6")
    began = time.perf_counter()
    for found in pkgutil.iter_modules([str(Path(__file__).parent)]):
        if not found.name.startswith("_"):
            module = importlib.import_module(f"sweeps.{found.name}")
            if options.all:
                _figure.produce(found.name, module.draw, options)
            else:
                print(f"python -m sweeps.{found.name:<22}{(module.__doc__ or '').splitlines()[0]}")
    if options.all:
        print(f"all figures in {time.perf_counter() - began:.0f} s")


if __name__ == "__main__":
    main()

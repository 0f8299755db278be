"""The manual's R code runs as written, and gives the closed form's rates."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT

CHECKS = """
Y <- seq(1.5, 12, by = 1.5)
for (found in list(rates, from_command)) {
  forb <- subset(found, invader == "forb")
  stopifnot(is.data.frame(found), isTRUE(all.equal(forb$rate, log(Y / (1 + 0.25 * 4)))))
  stopifnot(identical(forb$outcome == "coexistence", Y > 2 & Y < 9))
}
stopifnot(identical(unlist(wrong$Y$tolist()), c(3, 5)), identical(unlist(right$Y$tolist()), c(5, 3)))
stopifnot(identical(unlist(right$alpha$tolist()), c(1, 0.5, 0.25, 1)))
stopifnot(mean(subset(pairs, invader == "forb" & resident == "grass")$outcome == "coexistence") == 0.75)
three <- jc$models$BevertonHolt(G = 1, Y = 5, s = 0, alpha = 1, species = 3)
path <- as_data_frame(jc$simulate(three, list(Y2 = list(5)), absent = 1, steps = 3))
stopifnot(identical(unique(path$species[path$density > 0]), 2:3))
"""


@pytest.mark.slow
def test_both_recipes_give_a_data_frame_of_the_right_rates(tmp_path):
    if not shutil.which("Rscript") or subprocess.run(["Rscript", "-e", "library(reticulate)"]).returncode:
        pytest.skip("needs R and reticulate")
    blocks = re.findall(r"(?<!<!-- not run -->\n)```r\n(.*?)```", (ROOT / "docs/from-r.md").read_text(), re.DOTALL)
    (tmp_path / "page.R").write_text("\n".join([*blocks, CHECKS]))
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = os.environ | {"RETICULATE_PYTHON": sys.executable, "PATH": path, "PYTHONPATH": str(ROOT)}
    done = subprocess.run(["Rscript", "page.R"], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "each species can invade" in done.stdout

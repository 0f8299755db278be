"""Redraw the pictures of the README and the tutorial in docs/figures, by running their examples."""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for page in ("README.md", "docs/tutorial.md"):
            exec("\n".join(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)), {})
        for picture in Path().glob("*.png"):
            shutil.copy(picture, ROOT / "docs/figures")

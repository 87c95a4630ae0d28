"""Redraw docs/images/, by running the examples of the pages that show those pictures."""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parent


def main() -> None:
    for page in sorted(DOCS.glob("guide/*.md")):
        text = page.read_text()
        for name in re.findall(r"\]\(\.\./images/(.+?)\)", text):
            program = "\n".join(re.findall(r"^```python\n(.*?)^```", text, re.M | re.S))
            with tempfile.TemporaryDirectory() as folder:
                subprocess.run([sys.executable, "-c", program], cwd=folder, check=True)
                shutil.copyfile(Path(folder, name), DOCS / "images" / name)


if __name__ == "__main__":
    main()

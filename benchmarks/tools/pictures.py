"""Makes the docs' picture of the HTML report. It needs Chromium, and about a minute of DFT.

python -m benchmarks.tools.pictures
"""

from __future__ import annotations

import subprocess
import tempfile
from pathlib import Path

import optbench

DOCS = Path(__file__).parents[2] / "docs"


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        page = Path(folder, "report.html")
        optbench.report(optbench.run(["xtb", "mmff", "uff"], "demo", out=folder), output=page)
        flags = "--headless", "--no-sandbox", "--hide-scrollbars", "--window-size=1280,1000"
        files = f"--user-data-dir={folder}/profile", f"--screenshot={DOCS / 'report.png'}"
        subprocess.run(["chromium", *flags, *files, page.as_uri()], check=True)


if __name__ == "__main__":
    main()

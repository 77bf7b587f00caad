"""Make the manual's figures from its own examples: `python -m docs.figures [PAGE ...]`.

If `tutorial.md` shows `figures/tutorial/flu.png`, the examples of that page are run, and the file
`flu.png` that they write is copied there. The gallery has no example for each model, so its figures
come from the commands in `GALLERY`, which are those that the page describes.
"""

import contextlib
import re
import shutil
import sys
import tempfile
from pathlib import Path

from PIL import Image

from tests.test_docs import compartmental, run_examples

DOCS = Path(__file__).resolve().parent
WIDTH = 900  # pixels

GALLERY = {
    "provinces": "--series I",
    "measles_ages": "--series I",
    "commuters": "--series infected --by town",
    "london_measles": "--series I --step 0.02",
    "hiv_treatment": "--series infected",
    "dosing": "--series C2,effect",
    "households": "--series prevalence --step 0.1",
    "cholera": "--series I",
}


def figures_of(page: Path) -> list[str]:
    return re.findall(rf"\]\(figures/{page.stem}/([^)]+)\)", page.read_text("utf-8"))


def draw_bundled(name: str) -> None:
    model, suffix = name.split(".")
    if suffix == "svg":
        compartmental("show", model, "--diagram", name)
    else:
        compartmental("run", model, "--plot", name, *GALLERY[model].split())


def store(source: Path, target: Path) -> None:
    """Copy a figure. A PNG file is scaled down and given a palette, to keep it small."""
    target.parent.mkdir(parents=True, exist_ok=True)
    if source.suffix != ".png":
        shutil.copyfile(source, target)
        return
    image = Image.open(source).convert("RGB")
    image.thumbnail((WIDTH, image.height), Image.Resampling.LANCZOS)
    image.quantize(128, Image.Quantize.MAXCOVERAGE).save(target, optimize=True)


def main(names: list[str]) -> None:
    pages = [DOCS / f"{name}.md" for name in names] or filter(figures_of, DOCS.glob("*.md"))
    for page in pages:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            run_examples(page)
            if page.stem == "surveillance":  # its fit is too slow to be among the tested examples
                compartmental("fit", "examples/surveillance/fit.yaml", "--out", "fitted")
            for name in figures_of(page):
                if page.stem == "gallery":
                    draw_bundled(name)
                store(Path(name), DOCS / "figures" / page.stem / name)


if __name__ == "__main__":
    main(sys.argv[1:])

"""Run the manual, and redraw its pictures: python docs/draw.py [PAGE ...].

A picture's title names the file that the page's own commands write, as in ![…](images/a.png "runs/a/overview.png").
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

ROOT = Path(__file__).absolute().parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
_WIDEST = 1300  # pixels


def code(page: Path, language: str) -> str:
    """The page's blocks as one script. Lines that install are left to .ci/run."""
    text = "".join(re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL))
    return re.sub(r"(?m)^pip install .*\n", "", text)


def pictures(page: Path) -> dict[Path, str]:
    found = re.findall(r'!\[.*?\]\((\S+) "(.*?)"\)', page.read_text("utf-8"))
    return {page.parent / shown: made for shown, made in found}


def run(page: Path, folder: Path, with_examples: bool = True) -> None:
    commands = code(page, "sh")
    if not with_examples:
        commands = re.sub(r"(?m)^python examples/.*\n", "", commands)
    (folder / "examples").symlink_to(ROOT / "examples")
    (folder / "meshes").symlink_to(ROOT / "meshes")
    subprocess.run(["bash", "-ec", commands], cwd=folder, check=True)
    subprocess.run([sys.executable, "-c", code(page, "python")], cwd=folder, check=True)


if __name__ == "__main__":
    for page in [Path(name) for name in sys.argv[1:]] or filter(pictures, PAGES):
        with tempfile.TemporaryDirectory() as folder:
            run(page, Path(folder))
            for shown, made in pictures(page).items():
                image = Image.open(Path(folder, made)).convert("RGB")
                image.thumbnail((_WIDEST, _WIDEST), Image.Resampling.LANCZOS)
                image.save(shown, optimize=True)

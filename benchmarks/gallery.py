"""Run each demo with its defaults, and shrink its picture for docs/demos.md.

python -m benchmarks.gallery [DEMO ...]
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

from PIL import Image, ImageChops

from benchmarks import ROOT

# Where the picture is not named after the demo
PICTURES = {
    "compare_methods": "compare_dca",
    "denoise": "example_denoised",
    "impedance_tomography": "tank",
    "reproduce_paper": "paper/penalty_psi",
    "sweep_budget": "sweep",
    "xray_tomography": "disc",
}
FOLDER = ROOT / "docs" / "images" / "demos"

if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    demos = {path.stem for path in (ROOT / "demos").glob("*.py")} - {"cli", "paper_mesh"}
    for name in sys.argv[1:] or sorted(demos):
        with tempfile.TemporaryDirectory() as out:
            command, start = [sys.executable, ROOT / "demos" / f"{name}.py"], time.perf_counter()
            said = subprocess.run([*command, "--out", out], check=True, stdout=subprocess.PIPE)
            print(f"--- {name}, {time.perf_counter() - start:.0f} s\n{said.stdout.decode()}")
            picture = Image.open(Path(out, f"{PICTURES.get(name, name)}.png")).convert("RGB")
        picture = picture.crop(ImageChops.invert(picture).getbbox())
        picture.thumbnail((420, 280), Image.Resampling.LANCZOS)
        picture.quantize(96).save(FOLDER / f"{name}.png", optimize=True)

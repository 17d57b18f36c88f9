"""Pictures of designs.

python -m benchmarks.design.designs budgets [--out out]
mpiexec -n 2 python -m benchmarks.design.designs cube [--n 47] [--K 6] [--out out]
"""

import argparse
import time
from pathlib import Path
from typing import Any

import numpy as np

import dolfin_l0 as l0

from benchmarks.common import head, row
from benchmarks.problems.designs import beam, heat_sink


def budgets(args: Any) -> None:
    """Sweeps, and a picture of them."""
    import matplotlib.pyplot as plt
    from scipy.ndimage import label

    figure, axes = plt.subplots(2, 4, figsize=(10, 4), height_ratios=[1, 2], layout="constrained")
    head("design", "K", "outline", "f", "gaps")
    sweeps = [(beam(32), [12, 9.5, 7.5, 5.5]), (heat_sink(64), [12, 8, 5, 3])]
    for (design, Ks), panels, name in zip(sweeps, axes, ("beam", "heat sink"), strict=True):
        limits = {"levels": [0, 1], "constraints": [design.volume(0.4)]}
        for result, panel in zip(
            l0.sweep(design.objective, design.u, Ks, **limits), panels, strict=True
        ):
            design.u.x.array[:] = result.u.x.array
            picture = design.picture()
            row(name, result.K, result.support_measure, result.objective, label(picture == 0)[1])
            panel.imshow(picture.T, cmap="gray_r", origin="lower")
            panel.set(title=f"K = {result.K:g}, f = {result.objective:.3g}", xticks=[], yticks=[])
    args.out.mkdir(exist_ok=True)
    figure.savefig(args.out / "design_budgets.png", dpi=80)


def cube(args: Any) -> None:
    """The heat sink in 3-D, with a fifth of the volume."""
    design, start = heat_sink(args.n, 3), time.perf_counter()
    limits = {"levels": [0, 1], "constraints": [design.volume(0.2)]}
    result = l0.minimize(design.objective, design.u, args.K, **limits)
    head("cells", "f", "outline", "volume", "converged", "solves", "s")
    sizes = result.support_measure, result.constraints[0].value
    seconds = round(time.perf_counter() - start)
    row(args.n**3, result.objective, *sizes, result.converged, result.pde_solves, seconds)
    result.write(args.out / "design_cube.xdmf")
    picture = design.picture()
    if design.u.function_space.mesh.comm.rank == 0:
        import pyvista

        grid = pyvista.ImageData(dimensions=np.add(picture.shape, 1))
        grid.cell_data["u"] = picture.ravel(order="F")
        plotter = pyvista.Plotter(off_screen=True, window_size=(560, 480))
        plotter.add_mesh(grid.threshold(0.5), color="peru")
        plotter.add_mesh(grid.outline(), color="black")
        plotter.screenshot(args.out / "design_cube.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["budgets", "cube"])
    parser.add_argument("--n", type=int, default=47)
    parser.add_argument("--K", type=float, default=6.0)
    parser.add_argument("--out", type=Path, default=Path("out"))
    arguments = parser.parse_args()
    globals()[arguments.part](arguments)

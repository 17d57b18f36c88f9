"""The picture of a fit's residuals."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from .._backend.collective import together
from .._objectives.errors.diagnosis import Diagnosis
from .plotting import Target, checked, figure


def plot(comm: MPI.Comm, diagnoses: Sequence[Diagnosis], path: Target) -> None:
    """Draw those of all misfits in turn, and their histogram beside that of the stated noise."""
    if not any(np.isfinite(own.residuals).any() for own in diagnoses):
        raise ValueError(
            "There are no residuals, since the objective has no PointData, Readings or "
            "LeastSquares."
        )
    path = checked(comm, path, (".png", ".pdf", ".svg"))
    with together(comm):
        if comm.rank != 0:
            return
        starts = np.cumsum([0, *(own.residuals.size for own in diagnoses)])
        r = np.concatenate([own.residuals.ravel() for own in diagnoses])
        far = np.concatenate([k + own.outliers for k, own in zip(starts, diagnoses, strict=False)])
        with figure(path, 2) as (series, counts):
            series.axhspan(-2, 2, color="0.9", label="twice the noise")
            series.plot(r, ".", ms=4 if len(r) < 3000 else 1, rasterized=True)
            series.plot(far, r[far], "o", mfc="none", color="C3", label="suspected outliers")
            for start in starts[1:-1]:
                series.axvline(start - 0.5, color="0.6", lw=0.5)
            series.set(xlabel="reading", ylabel="residual / noise")
            if np.nanmax(np.abs(r)) > 20:
                series.set_yscale("symlog", linthresh=4, linscale=2)
            series.legend(fontsize="small")
            r = r[np.isfinite(r)]
            reach = max(4.0, 3 * float(np.quantile(np.abs(r), 0.75)))
            edges, fine = np.linspace(-reach, reach, 33), np.linspace(-reach, reach, 400)
            counts.hist(r.clip(-reach, reach), edges, density=True, label="residuals")
            counts.plot(fine, np.exp(-(fine**2) / 2) / np.sqrt(2 * np.pi), "k", label="the noise")
            counts.set(xlabel="residual / noise", ylabel="density")
            counts.legend(fontsize="small")
            series.figure.suptitle("\n".join(map(str, diagnoses[:4])), fontsize="medium")

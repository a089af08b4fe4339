"""How far off the motion may be, beyond what the filter itself allows.

The filter takes the mode shapes as known, and the sensors fix only each mode's amplitude. So shapes
are drawn from the posterior, each scaled to read at the sensors as the best one does.
"""

from functools import cached_property

import numpy as np
from scipy import linalg

from polyrate.estimators.inference.fit import Fit
from polyrate.estimators.likelihoods.whittle import modal
from polyrate.estimators.likelihoods.whittle.likelihood import WhittleLikelihood
from polyrate.estimators.likelihoods.whittle.residuals import output_errors
from polyrate.estimators.likelihoods.whittle.setup import LinearSetup
from polyrate.estimators.likelihoods.whittle.unknowns import LinearUnknowns
from polyrate.estimators.track import Track
from polyrate.structures.model import StructureModel

DRAWS = 64
# No fit shows that the model's form is wrong where there is no sensor. So a model that misses its
# sensors by some share is taken to have shapes that are off by this much of that share.
FORM = 0.5


class ShapeErrors:
    """The errors of the dynamic modes' shapes, in the model's coordinates."""

    def __init__(
        self,
        setup: LinearSetup,
        unknowns: LinearUnknowns,
        centres: np.ndarray,
        covariance: np.ndarray,
        misses: tuple[float, float],
    ) -> None:
        """
        Args:
            centres: The unknowns at the posterior's highest mode, then at each secondary one.
            covariance: Of the unknowns, about each of them.
            misses: The median output error, and the part of it that passes for the sensors' noise.
        """
        self.setup, self.unknowns, self.misses = setup, unknowns, misses
        self.best, count = self._modes(centres[:1]), len(setup.omega)
        self.omega, self.shapes = self.best.omega[0, :count], self.best.shapes[0, :, :count]
        self.to_modal = self.shapes.T @ self.best.mass[0]

        known, rng = unknowns.levels.start, np.random.default_rng(0)
        sd = np.sqrt(np.diag(covariance)[:known]).clip(1e-100)
        strengths, axes = linalg.eigh(covariance[:known, :known] / np.outer(sd, sd))
        x = np.resize(centres, (DRAWS, unknowns.size))
        draws = rng.standard_normal((DRAWS, known))
        x[:, :known] += draws * np.sqrt(strengths.clip(0)) @ axes.T * sd
        self.errors, self.secondary = self._errors(x), self._errors(centres)[1:]

    def _modes(self, x: np.ndarray) -> modal.Modes:
        return modal.modes(self.setup, self.unknowns, x, len(self.setup.changes))

    def _errors(self, x: np.ndarray) -> np.ndarray:
        """(sets, coordinates, modes): each set's shapes, scaled to the sensors, less the best."""
        setup, drawn = self.setup, self._modes(x)
        scale = np.sqrt([sensor.variance for sensor in setup.sensors if sensor])[:, None]
        drawn = drawn._replace(omega=np.broadcast_to(self.best.omega, drawn.omega.shape))
        ours, theirs = (modal.readings(setup, m)[:, setup.used] / scale for m in (self.best, drawn))
        shapes = drawn.shapes[:, :, : len(self.omega)]
        # A mode that the sensors hardly see keeps its size.
        weight = 0.01 * np.sum(abs(ours) ** 2, axis=1) + 1e-300
        sign = np.sign(np.einsum("mr,prm->pm", self.to_modal, shapes))
        factors = (np.sum(ours.conj() * theirs, axis=1).real + weight * sign) / (
            np.sum(abs(theirs) ** 2, axis=1) + weight
        )
        return shapes * factors[:, None] - self.shapes

    def variances(self, rows: np.ndarray, sensed: np.ndarray) -> np.ndarray:
        """(rows, modes): the variance of rows @ u, per square of each modal coordinate.

        `sensed` flags the rows that a sensor reads, where the filter follows most of the error.
        """
        drawn = sum((rows @ errors) ** 2 for errors in self.errors) / len(self.errors)
        form = FORM * self.misses[0]
        share = np.where(sensed, min(self.misses[1], form), form)
        return drawn + (share[:, None] * (rows @ self.shapes)) ** 2

    def best_place(self, rows: np.ndarray) -> int:
        """The row at which a sensor would best tell the modes of the posterior apart.

        If it has only one, the row at which the shapes are least certain.
        """
        sizes = np.max(abs(rows @ self.shapes), axis=0).clip(1e-300)
        if len(self.secondary):
            return int(np.sum((rows @ self.secondary / sizes) ** 2, 2).min(axis=0).argmax())
        return int(np.sum((rows @ self.errors / sizes) ** 2, 2).mean(axis=0).argmax())


def shape_errors(fit: Fit[WhittleLikelihood]) -> ShapeErrors:
    likelihood, setup = fit.likelihood, fit.likelihood.setup
    centres = np.array([likelihood.x, *(other.x for other in fit.secondary_modes)])
    errors = likelihood.output_errors, output_errors(likelihood.parts, as_noise=True)
    whole, as_noise = (float(np.median(x[setup.used]).clip(max=1)) for x in errors)
    covariance = fit.posterior.covariance
    return ShapeErrors(setup, likelihood.unknowns, centres, covariance, (whole, as_noise))


class Bands:
    """Standard deviations of the motion and of the readings: the filter's, and the shapes'."""

    def __init__(self, model: StructureModel, noise: np.ndarray, errors: ShapeErrors) -> None:
        """`noise` has the filter's variance of each sensor."""
        self.model, self.errors, self.noise, used = model, errors, noise, errors.setup.used
        sensed = model.sensed(used)
        self.dofs = errors.variances(model.basis, sensed)
        beside = used | [model.sensed(np.arange(len(used)) == i) @ sensed for i in range(len(used))]
        self.sensors = [errors.variances(part, beside) for part in model.split()[:3]]

    @cached_property
    def _pairs(self) -> np.ndarray:
        """By DOF, the products of its row's entries: its variance is these times a covariance's."""
        basis = self.model.basis
        return (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)

    def _squares(self, track: Track) -> tuple[np.ndarray, np.ndarray]:
        """Of the modal displacements and velocities."""
        model, modal = self.model, self.errors.to_modal.T
        return (track.means[:, model.u] @ modal) ** 2, (track.means[:, model.v] @ modal) ** 2

    def of_dofs(self, track: Track) -> dict[str, np.ndarray]:
        model, columns = self.model, dict[str, np.ndarray]()
        for kind, part, squares in zip("uv", (model.u, model.v), self._squares(track), strict=True):
            filtered = track.variances[:, part]
            if model.reduced:
                filtered = (
                    track.covariances[:, part, part].reshape(len(filtered), model.core.size**2)
                    @ self._pairs.T
                )
            sd = np.sqrt(filtered.clip(0).T + self.dofs @ squares.T)
            columns |= {f"{kind}_{dof}_sd": row for dof, row in zip(model.dofs, sd, strict=True)}
        return columns

    def of_sensors(self, track: Track) -> np.ndarray:
        """(steps, sensors), of what each would read without noise. NaN where it has no sample."""
        total, (u, v) = track.innovation_sd**2, self._squares(track)
        on_u, on_v, on_a = self.sensors
        shapes = u @ (on_u + on_a * self.errors.omega**4).T + v @ on_v.T
        return np.sqrt((total - self.noise).clip(0) * self.noise / total + shapes)

    def of_readout(self, track: Track, readout: np.ndarray) -> np.ndarray:
        """(steps, rows), of any readings. The track must have its covariances."""
        model, (u, v) = self.model, self._squares(track)
        # Given the parameters, a reading is linear in the rest of the state.
        each = np.eye(model.size)
        each[:, model.theta] = track.means[len(track.time) // 2, model.theta]
        rows = model.measure(each, readout).T
        filtered = np.sum(rows @ track.covariances * rows, axis=2)
        unsensed = np.zeros(len(readout), bool)
        on_u, on_v, on_a = (self.errors.variances(x, unsensed) for x in model.split(readout)[:3])
        return np.sqrt(filtered.clip(0) + u @ (on_u + on_a * self.errors.omega**4).T + v @ on_v.T)

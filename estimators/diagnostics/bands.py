"""How far off the motion may be, beyond what the filter itself allows.

The filter takes the mode shapes as known, and the sensors fix only each mode's amplitude. So shapes
are drawn from the posterior, each scaled to read at the sensors as the best one does.
"""

from functools import cached_property

import numpy as np
from scipy import linalg

from polyrate.estimators.calibration import modal
from polyrate.estimators.calibration.calibrate import Calibration
from polyrate.estimators.calibration.residuals import output_errors
from polyrate.estimators.passes.problem import Problem
from polyrate.estimators.track import Track

DRAWS = 64
# No fit shows that the model's form is wrong where there is no sensor. So a model that misses its
# sensors by some share is taken to have shapes that are off by this much of that share.
FORM = 0.5


class ShapeErrors:
    """The errors of the dynamic modes' shapes, in the model's coordinates."""

    def __init__(self, calibration: Calibration) -> None:
        fit, rng = calibration.fit, np.random.default_rng(0)
        setup, count = fit.setup, len(fit.setup.omega)
        self.setup, self.best = setup, self._modes(calibration, fit.x[None])
        self.omega, self.shapes = self.best.omega[0, :count], self.best.shapes[0, :, :count]
        self.to_modal = self.shapes.T @ self.best.mass[0]

        known = fit.unknowns.levels.start
        sd = np.sqrt(np.diag(calibration.covariance)[:known]).clip(1e-100)
        strengths, axes = linalg.eigh(calibration.covariance[:known, :known] / np.outer(sd, sd))
        centres = [fit.x, *(rival.x for rival in calibration.rivals)]
        x = np.resize(centres, (DRAWS, len(fit.x)))
        x[:, :known] += (
            rng.standard_normal((DRAWS, known)) * np.sqrt(strengths.clip(0)) @ axes.T * sd
        )
        self.errors = self._errors(calibration, x)
        self.rivals = self._errors(calibration, np.array(centres))[1:]
        self.form = FORM * float(np.median(output_errors(fit)[setup.used]).clip(max=1))
        self.unfollowed = float(
            np.median(output_errors(fit, as_noise=True)[setup.used]).clip(max=1)
        )

    @staticmethod
    def _modes(calibration: Calibration, x: np.ndarray) -> modal.Modes:
        fit = calibration.fit
        return modal.modes(fit.setup, fit.unknowns, x, len(fit.setup.changes))

    def _errors(self, calibration: Calibration, x: np.ndarray) -> np.ndarray:
        """(sets, coordinates, modes)."""
        setup, drawn = self.setup, self._modes(calibration, x)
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
        """(rows, modes): the variance of rows @ u, per square of each modal coordinate."""
        drawn = sum((rows @ errors) ** 2 for errors in self.errors) / len(self.errors)
        share = np.where(sensed, min(self.unfollowed, self.form), self.form)
        return drawn + (share[:, None] * (rows @ self.shapes)) ** 2

    def best_place(self, rows: np.ndarray) -> int:
        """The row at which a sensor would best tell the rivals apart, or else narrow the shapes."""
        sizes = np.max(abs(rows @ self.shapes), axis=0).clip(1e-300)
        apart = np.sum((rows @ (self.rivals if len(self.rivals) else self.errors) / sizes) ** 2, 2)
        return int(np.argmax(apart.min(axis=0) if len(self.rivals) else apart.mean(axis=0)))


class Bands:
    """Standard deviations of the motion and of the readings: the filter's, and the shapes'."""

    def __init__(self, problem: Problem, errors: ShapeErrors) -> None:
        model, used = problem.model, errors.setup.used
        self.model, self.errors, self.noise = model, errors, problem.noise.sensors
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
            own = track.variances[:, part]
            if model.reduced:
                own = (
                    track.covariances[:, part, part].reshape(len(own), model.core.size**2)
                    @ self._pairs.T
                )
            sd = np.sqrt(own.clip(0).T + self.dofs @ squares.T)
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
        own = np.sum(rows @ track.covariances * rows, axis=2)
        unsensed = np.zeros(len(readout), bool)
        on_u, on_v, on_a = (self.errors.variances(x, unsensed) for x in model.split(readout)[:3])
        return np.sqrt(own.clip(0) + u @ (on_u + on_a * self.errors.omega**4).T + v @ on_v.T)

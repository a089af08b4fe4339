"""The columns of states.parquet for a nonlinear model.

`quantities` gives all that has a band: the sensors' readings, the outputs, and then the rest.
"""

import numpy as np

from polyrate.estimators.nonlinear.calibrate import Calibration
from polyrate.estimators.nonlinear.motion import Stretch
from polyrate.estimators.nonlinear.setup import engine
from polyrate.estimators.nonlinear.yielding import FORM, hysteretic
from polyrate.schemas.study import Study
from polyrate.schemas.summary import ElementResult
from polyrate.structures.hysteretic import HystereticModel
from polyrate.structures.nonlinear import NonlinearModel
from polyrate.structures.user_model import UserModel
from polyrate.tasks.estimation.elements import YieldingElements
from polyrate.tasks.estimation.tables import state_columns, strain_probes, unknown_loads
from polyrate.tasks.model import probes


def _banded(names: list[str], stretch: Stretch, first: int) -> dict[str, np.ndarray]:
    values = {name: stretch.values[:, first + i] for i, name in enumerate(names)}
    return values | {f"{name}_sd": stretch.sd[:, first + i] for i, name in enumerate(names)}


class OwnColumns:
    """Of a user's model: each state under its own name."""

    kept, peaks = slice(0), np.zeros(0)

    def __init__(self, study: Study, calibration: Calibration) -> None:
        model = calibration.fit.filter.model
        assert isinstance(model, UserModel)
        self.model, self.banded, self.unknown = model, model.states, unknown_loads(study)

    def quantities(self, model: NonlinearModel, means: np.ndarray) -> np.ndarray:
        return np.hstack([engine(model).read(means), means[:, model.own]])

    def add(self, stretch: Stretch) -> dict[str, np.ndarray]:
        model, means = self.model, stretch.track.means
        loads = dict(zip(model.loads, model.applied @ means.T, strict=True))
        biases = zip(model.drifting, means[:, model.bias].T, strict=True)
        return (
            _banded(self.banded, stretch, len(model.readings))
            | {f"f_{name}": loads[name] for name in self.unknown}
            | {f"bias_{name}": bias for name, bias in biases}
        )

    def elements(self) -> dict[str, ElementResult]:
        return {}


class StructureColumns:
    """Of a structure that yielded: those of a linear one, and its elements'."""

    def __init__(self, study: Study, calibration: Calibration) -> None:
        fit = calibration.fit
        model = self.model = hysteretic(fit)
        linear, law = model.linear, model.law
        outputs = linear.readout_for(probes(study, model.structure, "outputs"))
        self.readout = np.vstack([linear.readout, outputs])
        self.banded = [f"{kind}_{dof}" for kind in "uv" for dof in model.dofs]
        self.kept = slice(len(self.readout) + len(self.banded), None)
        self.strains, self.unknown = strain_probes(study, model.structure), unknown_loads(study)
        self.peaks = np.zeros(len(model.dofs))  # of the displacements
        sd = np.full(len(model.start), FORM[1])
        sd[fit.problem.setup.model.estimated] = np.sqrt(np.diag(calibration.covariance()))
        self.tally = YieldingElements(law.names, law.properties(model.start), sd[law.owners[1]])

    def quantities(self, model: NonlinearModel, means: np.ndarray) -> np.ndarray:
        assert isinstance(model, HystereticModel)
        readings = model.linear.measure(model.as_linear(means), self.readout)
        motion = [means[:, part] @ model.basis.T for part in (model.u, model.v)]
        return np.hstack([readings, *motion, *model.elements(means)])

    def add(self, stretch: Stretch) -> dict[str, np.ndarray]:
        model, track = self.model, stretch.track
        columns = state_columns(
            model.linear, model.as_linear(track.means), self.strains, self.unknown
        )
        self.peaks = np.maximum(self.peaks, [abs(columns[f"u_{dof}"]).max() for dof in model.dofs])
        by_element = (
            x.reshape(*x.shape[:-1], 3, len(model.exponents))
            for x in (stretch.values[:, self.kept], stretch.sd[:, self.kept], stretch.offsets)
        )
        banded = _banded(self.banded, stretch, len(self.readout))
        return columns | banded | self.tally.add(track.time, *by_element)

    def elements(self) -> dict[str, ElementResult]:
        return self.tally.results(self.model.exponents)

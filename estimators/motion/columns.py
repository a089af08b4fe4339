"""From a track of the filter to what a user reads: the motion, the sensors and the outputs."""

from typing import NamedTuple

import numpy as np

from polyrate.estimators.likelihoods.innovations.setup import engine
from polyrate.estimators.motion.bands import Bands
from polyrate.estimators.track import Track
from polyrate.structures.hysteretic import HystereticModel
from polyrate.structures.model import StructureModel
from polyrate.structures.nonlinear import NonlinearModel
from polyrate.structures.structure import Probe
from polyrate.structures.user_model import UserModel

Columns = dict[str, np.ndarray]
ELEMENT_QUANTITIES = "deformation", "force"  # an element's columns are <quantity>_<element>


class Wanted(NamedTuple):
    """What the table of states holds beside the motion. A user's model has no probes."""

    outputs: list[str]
    output_probes: dict[str, Probe]
    strains: dict[str, Probe]  # by column
    unknown_loads: list[str]


class Band(NamedTuple):
    """Two arrays of one shape, with a row for each step."""

    values: np.ndarray
    sd: np.ndarray


class Stretch(NamedTuple):
    """One block of steps. All is in SI."""

    track: Track
    sensors: Band  # (steps, sensors): what each would read without noise
    outputs: Band  # (steps, outputs)
    # (steps, quantities, elements), of those with hysteresis. If the structure yielded, a third
    # quantity is the deformation that would be left at rest.
    elements: Band | None
    # (draws, steps, quantities, elements). Their squares sum to the posterior's variance.
    element_draws: np.ndarray | None
    columns: Columns  # of the table of states, at the rows that were asked for


class LinearColumns:
    def __init__(self, bands: Bands, wanted: Wanted) -> None:
        self.bands, self.wanted, model = bands, wanted, bands.model
        self.law = law = model.structure.hysteresis
        elements = dict(zip(law.names, map(Probe, law.rows), strict=True)) if law else {}
        self.outputs, self.strains, self.elements = (
            model.readout_for(probes) for probes in (wanted.output_probes, wanted.strains, elements)
        )
        # A band needs whole covariances, unless it is that of a single state.
        self.covariances = bool(model.reduced or wanted.outputs or law)

    def read(self, track: Track, rows: "np.ndarray | slice") -> Stretch:
        sensors = Band(self.bands.model.measure(track.means), self.bands.of_sensors(track))
        columns, outputs, elements = self.states(track, rows)
        return Stretch(track, sensors, outputs, elements, None, columns)

    def states(self, track: Track, rows: "np.ndarray | slice") -> tuple[Columns, Band, Band | None]:
        """The columns at these rows; and the outputs and the elements at every step."""
        model, kept = self.bands.model, Track(*(part[rows] for part in track))
        columns = {"time": kept.time} | _structure(model, kept.means, self.wanted, self.strains)
        outputs, elements, more = self._band(track, self.outputs), None, {}
        if self.law:
            stiffness = self.law.properties(model.values(track.means))[0]
            deformation = self._band(track, self.elements)
            elements = Band(*(np.stack([x, stiffness * x], axis=1) for x in deformation))
            more = _elements(self.law.names, elements)
        more |= _outputs(self.wanted, outputs)
        columns |= self.bands.of_dofs(kept) | {name: x[rows] for name, x in more.items()}
        return columns, outputs, elements

    def _band(self, track: Track, readout: np.ndarray) -> Band:
        if not len(readout):
            return Band(*np.zeros((2, len(track.time), 0)))
        values = self.bands.model.measure(track.means, readout)
        return Band(values, self.bands.of_readout(track, readout))


class NonlinearColumns:
    """`quantities` gives all that has a band: sensors, outputs, motion and elements."""

    def __init__(self, model: NonlinearModel, wanted: Wanted) -> None:
        self.model, self.wanted = model, wanted
        if isinstance(model, HystereticModel):
            linear = model.linear
            self.motion = [f"{kind}_{dof}" for kind in "uv" for dof in model.dofs]
            self._readout = np.vstack([linear.readout, linear.readout_for(wanted.output_probes)])
            self._strains = linear.readout_for(wanted.strains)
        else:
            assert isinstance(model, UserModel)
            self.motion = model.states
        ends = np.cumsum([0, len(model.sensors), len(wanted.outputs), len(self.motion)]).tolist()
        self._places = list(map(slice, ends, ends[1:]))
        self.elements = slice(ends[-1], None)

    def quantities(self, model: NonlinearModel, means: np.ndarray) -> np.ndarray:
        """(steps, quantities), for this model or for a draw from the posterior."""
        if not isinstance(model, HystereticModel):
            return np.hstack([engine(model).read(means), means[:, model.own]])
        readings = model.linear.measure(model.as_linear(means), self._readout)
        motion = [means[:, part] @ model.basis.T for part in (model.u, model.v)]
        return np.hstack([readings, *motion, *model.elements(means)])

    def read(
        self, track: Track, quantities: Band, draws: np.ndarray, rows: "np.ndarray | slice"
    ) -> Stretch:
        """`draws` are the posterior's offsets of the elements' quantities."""
        model, elements, by_element = self.model, None, None
        sensors, outputs, motion = (Band(*(x[:, p] for x in quantities)) for p in self._places)
        banded = dict(zip(self.motion, motion.values.T, strict=True))
        banded |= {f"{name}_sd": sd for name, sd in zip(self.motion, motion.sd.T, strict=True)}
        if isinstance(model, HystereticModel):
            shape = len(track.time), 3, len(model.law.names)
            elements = Band(*(x[:, self.elements].reshape(shape) for x in quantities))
            by_element, linear = draws.reshape(len(draws), *shape), model.as_linear(track.means)
            columns = _structure(model.linear, linear, self.wanted, self._strains)
            columns |= banded | _elements(model.law.names, elements)
        else:
            loads = dict(zip(model.loads, model.applied @ track.means.T, strict=True))
            biases = zip(model.drifting, track.means[:, model.bias].T, strict=True)
            columns = banded | {f"f_{name}": loads[name] for name in self.wanted.unknown_loads}
            columns |= {f"bias_{name}": bias for name, bias in biases}
        columns = {"time": track.time} | columns | _outputs(self.wanted, outputs)
        kept = {name: x[rows] for name, x in columns.items()}
        return Stretch(track, sensors, outputs, elements, by_element, kept)


def _structure(
    model: StructureModel, means: np.ndarray, wanted: Wanted, strains: np.ndarray
) -> Columns:
    """The columns that have no band. `strains` is the readout of those that are wanted."""
    loads, unknown = model.applied @ means.T, wanted.unknown_loads
    u, v, a = (
        model.basis @ x.T if model.reduced else x.T
        for x in (means[:, model.u], means[:, model.v], model.accelerations(means))
    )
    motion = zip("uva", (u, v, a + model.base @ loads), strict=True)
    columns = {
        f"{k}_{dof}": x for k, rows in motion for dof, x in zip(model.dofs, rows, strict=True)
    }
    if len(strains):
        columns |= zip(wanted.strains, model.measure(means, strains).T, strict=True)
    biases = zip(model.drifting, means[:, model.bias].T, strict=True)
    columns |= {f"f_{name}": loads[model.loads.index(name)] for name in unknown}
    return columns | {f"bias_{name}": bias for name, bias in biases if name not in unknown}


def _elements(names: list[str], band: Band) -> Columns:
    return {
        f"{quantity}_{name}{ending}": array[:, k, e]
        for k, quantity in enumerate(ELEMENT_QUANTITIES)
        for e, name in enumerate(names)
        for ending, array in zip(("", "_sd"), band, strict=True)
    }


def _outputs(wanted: Wanted, band: Band) -> Columns:
    return {
        f"out_{name}{ending}": array[:, i]
        for i, name in enumerate(wanted.outputs)
        for ending, array in zip(("", "_sd"), band, strict=True)
    }

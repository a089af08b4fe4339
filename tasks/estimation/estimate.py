"""The estimation step, by the method that the model calls for."""

from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from polyrate.estimators.compiled.interface import Breakdown
from polyrate.estimators.diagnostics.model_checks import causes
from polyrate.schemas.errors import EstimationError
from polyrate.schemas.study import Study
from polyrate.schemas.warm_start import WarmStart
from polyrate.tasks.alignment.timeline import Timeline
from polyrate.tasks.estimation.linear import Estimate
from polyrate.tasks.estimation.nonlinear import NonlinearEstimate
from polyrate.tasks.estimation.nonlinear_fit import fitted
from polyrate.tasks.progress import Progress

AnyEstimate = Estimate | NonlinearEstimate
LIKELY = "Likely causes are a channel's unit, sign or place, or the units of {}."


def estimate(
    study: Study,
    timeline: Timeline,
    out: Path,
    progress: Progress | None = None,
    start: WarmStart | None = None,
    tables: bool = True,
) -> AnyEstimate:
    """A structure that could yield but did not is estimated as a linear one.

    Without `tables`, nobody will read the Parquet files, and a linear estimate writes none.
    """
    progress, result = progress or (lambda *_: None), None
    own = study.structure.type == "python"
    likely = LIKELY.format("the starting values" if own else "stiffness and mass")
    # The matrices are small: more BLAS threads only spin.
    with threadpool_limits(1, "blas"):
        try:
            result = None if own else Estimate(study, timeline, out, progress, start)
            if own or study.built_in.hysteresis:
                linear = result.calibration if result else None
                if fit := fitted(study, timeline, linear, progress):
                    return NonlinearEstimate(study, fit, out, progress)
            assert result
            result.run(tables)
        except np.linalg.LinAlgError as error:
            raise EstimationError(f"The calibration broke down ({error}). {likely}") from None
        except Breakdown as error:
            found = [finding.text for finding in causes(result.calibration)] if result else []
            raise EstimationError(f"{error} {' '.join(found) or likely}") from None
    return result

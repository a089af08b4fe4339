"""The public name for building a study's model. The code is in `polyrate.analysis.model`."""

from polyrate.analysis.model.build import build_model

__all__ = ["build_model"]

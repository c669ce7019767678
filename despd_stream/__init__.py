"""Live risk-neutral densities from option quotes.

The names in `__all__` are the whole public interface. They load on first use, so that the command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from despd_stream.errors import DespdError
    from despd_stream.estimator.chain import Chain
    from despd_stream.estimator.density import Density
    from despd_stream.estimator.errors import NoFitError
    from despd_stream.estimator.fitting import fit
    from despd_stream.estimator.options import FitOptions
    from despd_stream.estimator.result import Fit
    from despd_stream.sources.files.python import chains_from_frame, read_chains
    from despd_stream.subscription import subscribe
    from despd_stream.surface.building import fit_surface
    from despd_stream.surface.surface import Surface
    from despd_stream.views.tables.reading import read_results

__all__ = [
    "Chain",
    "Density",
    "DespdError",
    "Fit",
    "FitOptions",
    "NoFitError",
    "Surface",
    "chains_from_frame",
    "fit",
    "fit_surface",
    "read_chains",
    "read_results",
    "subscribe",
]

_HOMES = {
    "Chain": "estimator.chain",
    "Density": "estimator.density",
    "DespdError": "errors",
    "Fit": "estimator.result",
    "FitOptions": "estimator.options",
    "NoFitError": "estimator.errors",
    "chains_from_frame": "sources.files.python",
    "read_chains": "sources.files.python",
    "fit": "estimator.fitting",
    "Surface": "surface.surface",
    "fit_surface": "surface.building",
    "read_results": "views.tables.reading",
    "subscribe": "subscription",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__

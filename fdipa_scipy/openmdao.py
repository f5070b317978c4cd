"""fdipa as a driver for OpenMDAO. Needs the extra ``[openmdao]``."""

from ._extras import missing_extra

try:
    import openmdao.core.driver  # noqa: F401
except ImportError as error:
    raise missing_extra("openmdao", "openmdao") from error

from ._openmdao.driver import FDIPADriver

__all__ = ["FDIPADriver"]

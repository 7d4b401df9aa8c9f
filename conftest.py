"""Skip the tests of MuData where mudata itself is broken: 0.4.1 cannot be imported beside anndata 0.14."""

import sys
import warnings

try:
    import mudata  # noqa: F401
except ImportError:
    pass
except TypeError as error:
    warnings.warn(f"The tests of MuData are skipped, because `import mudata` fails: {error}", stacklevel=1)
    sys.modules["mudata"] = None  # which `pytest.importorskip` takes for a missing package

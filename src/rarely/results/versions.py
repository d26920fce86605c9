"""What a result was made with: the same seed gives the same bits under the same versions."""

import platform
import sys

_PACKAGES = ("rarely", "numpy", "scipy", "numba")


def versions() -> dict[str, str]:
    loaded = {name: sys.modules[name].__version__ for name in _PACKAGES if name in sys.modules}
    return loaded | {"python": platform.python_version()}

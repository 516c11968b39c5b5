"""Steps that a CUDA graph or the compiler records."""

import weakref
from typing import Any

#: Each optimizer by its key, which a compiled graph can hold where it cannot hold the object.
LIVING: "weakref.WeakValueDictionary[str, Any]" = weakref.WeakValueDictionary()

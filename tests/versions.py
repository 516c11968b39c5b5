"""Marks for the tests of what an older torch lacks. With the torch of CI, none of them skips."""

import pytest
import torch


def since(version, what):
    return pytest.mark.skipif(torch.__version__ < version, reason=f"{what}: torch {version}")

"""Fixtures shared by the whole suite."""

import os
import zlib
from pathlib import Path

import numpy as np
import pytest
from links import METHODS


@pytest.fixture
def rng(request):
    """A generator seeded by the test's name. DFBE_TEST_SEED gives every test other draws."""
    offset = int(os.environ.get("DFBE_TEST_SEED", "0"))
    return np.random.default_rng([offset, zlib.crc32(request.node.name.encode())])


@pytest.fixture(params=METHODS)
def method(request):
    return request.param


@pytest.fixture(params=[np.complex64, np.complex128], ids=["single", "double"])
def dtype(request):
    return request.param


@pytest.fixture
def recordings():
    folder = os.environ.get("DFBE_RECORDINGS")
    if not folder:
        pytest.skip("DFBE_RECORDINGS is not set")
    return Path(folder)

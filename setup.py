"""Builds the C library and its Cython binding into one extension for the stable ABI."""

import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

# Without contraction, only the kernels' own fused multiply-adds exist, so rounding is the same
# in every loop. The kernels rely on that, and on NaN: never add -ffast-math.
GCC_FLAGS = [
    "-std=c11",
    "-O3",
    "-g0",
    "-ffp-contract=off",
    "-fno-math-errno",
    "-fvisibility=hidden",
]
MSVC_FLAGS = ["/std:c11", "/O2", "/fp:precise"]


def files(pattern: str) -> list[str]:
    return sorted(path.as_posix() for path in Path().glob(pattern))


class BuildExt(build_ext):
    """Picks the compiler's flags, and compiles the files side by side."""

    def build_extension(self, ext: Extension) -> None:
        msvc = self.compiler.compiler_type == "msvc"
        ext.extra_compile_args = MSVC_FLAGS if msvc else GCC_FLAGS
        compile_serially = self.compiler.compile

        def compile_in_parallel(sources: list[str], **options: Any) -> list[str]:
            with ThreadPoolExecutor(os.cpu_count()) as pool:
                parts = pool.map(lambda source: compile_serially([source], **options), sources)
                return [name for part in parts for name in part]

        if not msvc:
            self.compiler.compile = compile_in_parallel
        super().build_extension(ext)


core = Extension(
    "dfbe._core",
    sources=["dfbe/_core.pyx", *files("csrc/**/*.c")],
    depends=files("csrc/**/*.h"),
    include_dirs=["csrc/include"],
    define_macros=[("Py_LIMITED_API", "0x030B0000")],
    py_limited_api=True,
)

setup(
    ext_modules=cythonize([core], build_dir="build/cython"),
    cmdclass={"build_ext": BuildExt},
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)

"""Compiles the benchmarks' C with ``$CC``. Paths are relative to the repository's root."""

from __future__ import annotations

import os
import shlex
import subprocess
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
FLAGS = ("-O3", "-std=c11", "-ffp-contract=off", "-fno-math-errno")


class CompileError(Exception):
    """There is no compiler, or it failed."""


def _run(*arguments: str, source: str = "") -> None:
    command = [*shlex.split(os.environ.get("CC", "cc")), *FLAGS, *arguments]
    try:
        done = subprocess.run(command, input=source, cwd=ROOT, capture_output=True, text=True)
    except FileNotFoundError:
        raise CompileError(f"there is no {command[0]}") from None
    if done.returncode:
        raise CompileError(done.stderr)


def check_header(name: str) -> None:
    _run("-E", "-xc", "-", source=f"#include <{name}>\n")


def compile_c(output: Path, *arguments: str) -> None:
    _run(*arguments, "-lm", "-o", str(output))

"""Choosing an instruction set, and every one of them against plain C.

The choice is made once in a process, so each runs in a child with DFBE_ISA set.
"""

import itertools
import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
from links import (
    LLR_METHODS,
    METHODS,
    OUTPUTS,
    PRIOR_METHODS,
    TAPS,
    TRELLIS_METHODS,
    assert_identical,
    draw,
    gaussian,
    join,
)

import dfbe

AVAILABLE = dfbe.get_config()["available"]
VECTOR = [isa for isa in AVAILABLE if isa != "scalar"]

RUN_CASES = """
import pickle, sys
import dfbe
from links import OUTPUTS

results = {}
for key, (link, options) in pickle.load(sys.stdin.buffer).items():
    options = {**options, "output": OUTPUTS}
    paused = link.equalizer(**options)
    results[key] = {
        "whole": link.at_once(**options),
        "streamed": link.stream(link.equalizer(**options), [0, 1, 19, 300, 1, 77]),
        "head": link.feed(paused, 0, 333),
        "paused": paused,
    }
pickle.dump((dfbe.get_config()["isa"], results), sys.stdout.buffer)
"""

RUN_LLR_CASES = """
import pickle, sys

cases = pickle.load(sys.stdin.buffer)
pickle.dump([link.equalize(output="llr", **options) for link, options in cases], sys.stdout.buffer)
"""


def run_python(code, isa, stdin=b""):
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    environment.pop("DFBE_ISA", None)
    if isa is not None:
        environment["DFBE_ISA"] = isa
    return subprocess.run(
        [sys.executable, "-c", code], input=stdin, env=environment, capture_output=True, check=False
    )


def suits(method, name):
    if method == "map" and name == "fixed":  # 4096 states take too long in plain C
        return False
    if method in TRELLIS_METHODS:
        return name not in ("long", "branches")
    # On one fading branch, zero forcing amplifies the rounding without limit.
    return not method.startswith("zf") or name in ("one-tap", "fixed", "branches")


@pytest.fixture(scope="module")
def cases():
    rng = np.random.default_rng(0)
    links = {
        "one-tap": draw(rng, 1001, "bpsk", length=1),
        "fixed": draw(rng, 1002, "16qam", taps=TAPS, snr_db=17, guard=True),
        "fading": draw(rng, 1003, "qpsk", length=5, snr_db=8),
        "long": draw(rng, 1004, "8psk", length=14, snr_db=16, guard=True),
        "branches": draw(
            rng, 1005, "64qam", branches=3, noise_var=rng.uniform(0.01, 0.1, (1005, 3))
        ),
        "any-points": draw(rng, 1006, gaussian(rng, 8), length=3, snr_db=18),
    }
    return {
        f"{name}-{method}-{dtype}": (links[name], {"method": method, "dtype": dtype})
        for name, method, dtype in itertools.product(links, METHODS, ["complex64", "complex128"])
        if suits(method, name)
    }


@pytest.fixture(scope="module")
def results(cases):
    by_isa = {}
    for isa in AVAILABLE:
        child = run_python(RUN_CASES, isa, pickle.dumps(cases))
        assert child.returncode == 0, child.stderr.decode()
        used, by_isa[isa] = pickle.loads(child.stdout)
        assert used == isa
    return by_isa


def assert_equal_to_rounding(actual, expected, case):
    for name, one, other in zip(OUTPUTS, actual, expected, strict=True):
        if name in ("soft", "sinr"):
            tolerance = 2000 * np.finfo(other.dtype).eps
            if case == "fixed-zf-complex128":  # a segment's edge leaves L - 1 unknowns free
                tolerance = 1e-6
            np.testing.assert_allclose(one, other, rtol=tolerance, atol=tolerance, err_msg=case)
        else:
            np.testing.assert_array_equal(one, other, err_msg=case)


@pytest.mark.parametrize("isa", VECTOR)
def test_agrees_with_scalar(results, isa):
    for case, result in results[isa].items():
        assert_equal_to_rounding(result["whole"], results["scalar"][case]["whole"], case)


@pytest.mark.parametrize("isa", AVAILABLE)
def test_block_sizes_do_not_change_a_bit(results, isa):
    for result in results[isa].values():
        assert_identical(result["streamed"], result["whole"])


@pytest.mark.parametrize("isa", AVAILABLE)
def test_stream_pickled_under_one_set_resumes_under_another(cases, results, isa):
    for case, result in results[isa].items():
        link, equalizer = cases[case][0], result["paused"]
        parts = result["head"], link.feed(equalizer, 333), equalizer.flush(guard=link.guard)
        assert_equal_to_rounding(join(parts), result["whole"], case)


def test_llrs_agree_with_scalar(rng):
    links = [draw(rng, 1100, name, taps=TAPS[:3], snr_db=9) for name in ("bpsk", "qpsk", "16qam")]
    cases = []
    for link, dtype in itertools.product(links, ["complex64", "complex128"]):
        priors = rng.normal(0, 2, link.bits.shape)
        cases += [(link, {"method": m, "dtype": dtype}) for m in LLR_METHODS]
        cases += [(link, {"method": m, "dtype": dtype, "priors": priors}) for m in PRIOR_METHODS]
    llrs = {}
    for isa in AVAILABLE:
        child = run_python(RUN_LLR_CASES, isa, pickle.dumps(cases))
        assert child.returncode == 0, child.stderr.decode()
        llrs[isa] = pickle.loads(child.stdout)
    for isa in VECTOR:
        for (_, options), one, other in zip(cases, llrs[isa], llrs["scalar"], strict=True):
            tolerance = 2e-3 if one.dtype == np.float32 else 1e-7
            case = f"{isa} {options['method']}"
            np.testing.assert_allclose(one, other, rtol=tolerance, atol=tolerance, err_msg=case)


def test_default_is_the_widest_available():
    child = run_python("import dfbe; print(dfbe.get_config()['isa'])", None)
    widest = next(isa for isa in ("avx512", "avx2", "neon", "scalar") if isa in AVAILABLE)
    assert child.stdout.decode().strip() == widest


@pytest.mark.parametrize("isa", ["mmx", "avx2" if "neon" in AVAILABLE else "neon"])
def test_unknown_or_unsupported_name_is_an_error(isa):
    child = run_python("import dfbe; dfbe.equalize([1], 'bpsk', taps=[1], noise_var=1)", isa)
    message = child.stderr.decode().splitlines()[-1]
    assert message.startswith("ValueError")
    assert all(word in message for word in ("DFBE_ISA", isa, *AVAILABLE))


def test_show_config_names_the_version_and_the_set(capsys):
    dfbe.show_config()
    shown, config = capsys.readouterr().out, dfbe.get_config()
    assert config["version"] in shown
    assert config["isa"] in shown

import pytest
import torch
from support import assert_agrees, run_case
from torch._dynamo.utils import counters

from torchfade import fade_ccdf, rayleigh
from torchfade.simulation.compiler import Compiler
from torchfade.support.devices import CPU


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method", "pick"), [("paper_rayleigh_projected_euler", "mc", slice(4)), ("rice_deep", "is", slice(7, 8))]
)
def test_compiled_kernels_are_right_and_compile_once(name, method, pick):
    ccdf, expected, doubt = run_case(name, pick, method=method, compile=True)
    assert_agrees(ccdf.probability, ccdf.std_error, expected, doubt)
    assert not any("eagerly" in note for note in ccdf.notes)
    graphs = counters["stats"]["unique_graphs"]
    assert graphs > 0
    other = {"durations": [0.004], "method": method, "dynamics": ccdf.dynamics, "paths": 7000, "seed": 3}
    compiled, eager = (fade_ccdf(rayleigh(2, 0.03), 0.03, 31, compile=mode, **other) for mode in (True, False))
    assert counters["stats"]["unique_graphs"] == graphs
    assert_agrees(compiled.probability, compiled.std_error, eager.probability, eager.std_error)


def test_auto_compiles_only_a_job_that_repays_it():
    compiler = Compiler("auto", CPU)
    compiler.plan(eager_seconds=10)
    assert not compiler.active
    compiler.plan(eager_seconds=1000)
    assert compiler.active


def test_without_a_cpp_compiler_the_job_runs_eagerly_and_says_so(monkeypatch):
    monkeypatch.setenv("CXX", "no-such-compiler")
    asked, eager = (fade_ccdf(rayleigh(), durations=[0.01], method="mc", paths=1000, compile=c) for c in (True, False))
    assert torch.equal(asked.probability, eager.probability)
    assert len(asked.notes) == 1 and "No C++ compiler" in asked.notes[0]

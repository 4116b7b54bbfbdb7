import subprocess
import sys

import numba
import pytest
from support import make_data, make_generator, make_priors

from bilby_roq_pv2 import PrecessingROQLikelihood
from bilby_roq_pv2.compiler.jit import inline, routine
from bilby_roq_pv2.compiler.notice import if_compiling
from bilby_roq_pv2.compiler.stamp import source_stamp


def test_an_edit_to_any_module_or_table_that_a_kernel_uses_changes_its_stamp(tmp_path):
    (tmp_path / "waveform").mkdir()
    (tmp_path / "room").mkdir()
    files = {
        "top.py": "from bilby_roq_pv2.waveform.middle import (\n    one,\n)\n",
        "waveform/middle.py": "from bilby_roq_pv2.waveform import bottom\n",
        "waveform/bottom.py": "from . import near\nfrom ..far import x\nTABLE = 'table.txt'\n",
        "waveform/near.py": "try:\n    import bilby_roq_pv2.plain as p\nfinally:\n    pass\n",
        "far.py": "from bilby_roq_pv2.room import exported\n",
        "plain.py": "def later():\n    from bilby_roq_pv2.waveform import unused\n",
        "room/__init__.py": "from .hidden import exported\n",
        "room/hidden.py": "exported = 1\n",
        "waveform/table.txt": "1\n",
        "waveform/unused.py": "\n",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    for name, text in files.items():
        before = source_stamp(tmp_path / "top.py", tmp_path)
        (tmp_path / name).write_text(text + "# edited\n")
        assert (source_stamp(tmp_path / "top.py", tmp_path) == before) == ("unused" in name)


def test_a_wait_for_the_compiler_is_explained_once_and_only_then(messages):
    double = numba.njit(lambda x: 2 * x)
    for message in ("first", "second"):
        with if_compiling(message):
            assert (double(1), double(0.5)) == (2, 1.0)
    assert messages == ["INFO first"]


@pytest.mark.parametrize("decorator", [inline, routine])
def test_a_helper_can_be_called_from_python_as_well_as_from_a_kernel(decorator):
    double = decorator(lambda x: 2 * x)
    assert numba.njit(lambda x: double(x) + 1)(3.0) == 7.0
    assert double(3.0) == 6.0


SECOND_PROCESS = """
import sys
from numba.core import event
sys.path.insert(0, sys.argv[1])
with event.install_recorder("numba:run_pass") as passes:
    from support import make_data, make_generator, make_priors
    from bilby_roq_pv2 import PrecessingROQLikelihood
    ifos, injection = make_data(["H1"])
    ours = PrecessingROQLikelihood(ifos, make_generator(ifos), False, True, priors=make_priors())
    print(ours.log_likelihood_ratio(injection), len(passes.buffer))
"""


def test_a_second_process_does_not_compile(request):
    ifos, injection = make_data(["H1"])
    first = PrecessingROQLikelihood(ifos, make_generator(ifos), False, True, priors=make_priors())
    command = [sys.executable, "-c", SECOND_PROCESS, str(request.path.parents[1])]
    value, passes = subprocess.run(command, capture_output=True, check=True).stdout.split()[-2:]
    assert abs(float(value) - first.log_likelihood_ratio(injection)) < 1e-3
    assert int(passes) == 0

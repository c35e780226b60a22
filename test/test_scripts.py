import os
import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
EXEC = ROOT / "scripts" / "exec"
PYTHON = '[[ "$*" != *executable* ]] || echo "$0"'  # Passes every check, and says where it lies.
SHELL_TOOLS = ("bash", "cat", "cut", "dirname", "ls", "readlink", "realpath", "sha256sum")


@pytest.mark.skipif("PATS_PYTHON" not in os.environ, reason="would install an environment: run scripts/test")
def test_exec_becomes_the_command_in_the_callers_folder_and_prints_nothing(tmp_path):
    code = "import os, sys, pats_ros.msg; print(os.getpid(), os.getcwd(), pats_ros.__file__, sys.argv[1]); exit(7)"
    process = subprocess.Popen([EXEC, "python", "-c", code, "a  $b"], cwd=tmp_path, stdout=subprocess.PIPE, text=True)
    assert process.communicate()[0] == f"{process.pid} {tmp_path} {ROOT.resolve()}/pats_ros/__init__.py a  $b\n"
    assert process.returncode == 7


@pytest.mark.parametrize(
    ("tool", "stand_in", "advice"),
    [
        ("c++", None, "apt install build-essential"),
        ("cmake", None, "apt install cmake"),
        ("python3", None, "apt install python3"),
        ("python3", f'{PYTHON}; [[ "$*" != *ensurepip* ]]', "apt install python3-venv"),
        ("uname", "[[ $1 == -s ]] && echo Linux || echo aarch64", "install ROS 2 Humble or Jazzy"),
        ("uname", "echo Darwin", "pip install ."),
    ],
)
def test_a_machine_that_lacks_something_is_told_what_to_install(tmp_path, tool, stand_in, advice):
    for name in SHELL_TOOLS:
        (tmp_path / name).symlink_to(shutil.which(name))
    machine = dict.fromkeys(("cc", "c++", "make", "cmake"), "true") | {"python3": PYTHON}
    machine |= {"uname": "[[ $1 == -s ]] && echo Linux || echo x86_64", tool: stand_in}
    for name, script in machine.items():
        if script:
            (tmp_path / name).write_text(f"#!{shutil.which('bash')}\n{script}\n")
            (tmp_path / name).chmod(0o755)
    done = subprocess.run([EXEC, "true"], env={"PATH": tmp_path, "HOME": tmp_path}, capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (1, "", 1)
    assert advice in done.stderr

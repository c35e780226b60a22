# Sets up the Python environment if it is missing, and activates it. Writes nothing to standard output.
#
# It lives in the cache folder, because CMake refuses one inside the source tree. It is named after what it holds and
# knows no checkout, so clones share it.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd -P)
lists=$root/scripts/environment
cache=$(realpath -m "${PATS_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/pats_ros}" 2>/dev/null) || true

fail() {
    echo "pats_ros: $*" >&2
    exit 1
}

digest() { sha256sum | cut -c1-12; }

has_sourced_ros() { [[ -n ${ROS_DISTRO:-} && ${ROS_VERSION:-} == 2 && -z ${PATS_ROS_WHEELS:-} ]]; }

check_tools() {
    has_sourced_ros || [[ $(uname -m) == x86_64 ]] ||
        fail "the ROS 2 wheels are for x86-64 only; install ROS 2 Humble or Jazzy and source its setup.bash"
    local tool
    for tool in cc c++ make; do
        command -v $tool >/dev/null || fail "building the messages needs '$tool': sudo apt install build-essential"
    done
    command -v cmake >/dev/null || fail "building the messages needs 'cmake': sudo apt install cmake"
    "$python" -c 'import sys; sys.exit(sys.version_info < (3, 10))' ||
        fail "$python is older than 3.10; install Python 3.10 to 3.13 and name it in PATS_PYTHON"
    has_sourced_ros || "$python" -c 'import sys; sys.exit(sys.version_info >= (3, 14))' ||
        fail "the ROS 2 wheels need Python 3.10 to 3.13; install one and name it in PATS_PYTHON, or source a ROS 2"
    "$python" -c 'import ensurepip, venv' 2>/dev/null || fail "$python has no venv: sudo apt install python3-venv"
    [[ -f $("$python" -c 'import sysconfig; print(sysconfig.get_path("include"))')/Python.h ]] ||
        fail "building the messages needs Python's headers: sudo apt install python3-dev"
    has_sourced_ros || return 0
    "$python" -c 'import rclpy' 2>/dev/null ||
        fail "$python cannot import the sourced ROS 2's rclpy; name its Python, such as /usr/bin/python3, in PATS_PYTHON"
    command -v colcon >/dev/null ||
        fail "building the messages needs colcon: sudo apt install python3-colcon-common-extensions"
}

# Runs a step with its output in a log, which is shown only if it fails.
step() {
    local what=$1 log=$2
    shift 2
    "$@" >>"$log" 2>&1 </dev/null && return
    tail -n 30 "$log" >&2
    fail "could not $what; the whole output is in $log"
}

make_environment() {
    echo "pats_ros: installing the Python environment in $venv (once; a few minutes)" >&2
    local log=$venv.log options=() install=(-r "$lists/python.txt")
    rm -rf "$venv" "$log"
    if has_sourced_ros; then options+=(--system-site-packages); else install+=(-r "$lists/ros.txt"); fi
    { has_sourced_ros && "$python" -c 'import torch' 2>/dev/null; } || install+=(-r "$lists/torch.txt")
    [[ -z $numpy1 ]] || install+=(-c "$lists/numpy1.txt")
    step "create the environment" "$log" "$python" -m venv "${options[@]}" "$venv"
    step "install the Python packages" "$log" "$venv/bin/python" -m pip install "${install[@]}"
    has_sourced_ros || step "repair the ROS 2 wheels" "$log" "$venv/bin/python" "$lists/repair_wheels.py"
    touch "$venv/ready"
}

environment_ready() { [[ -f $venv/ready && -x $venv/bin/python ]]; }

# Makes a thing unless it is ready. Of several scripts started together, one does the work and the others wait.
ensure() {
    local thing=$1 folder=$2
    "${thing}_ready" && return
    check_tools >&2
    mkdir -p "$cache" || fail "cannot write to $cache; name another folder in PATS_CACHE"
    (
        flock 9
        "${thing}_ready" || "make_$thing"
    ) 9>"$folder.lock" >&2
}

[[ $(uname -s) == Linux ]] ||
    fail "the scripts need Linux; elsewhere 'pip install .' gives the library and the pats command"
[[ $cache/ != "$root"/* ]] || fail "the cache folder $cache is inside the checkout; name another in PATS_CACHE"

# A script started by another script must arrive at the same environment, so the choices are handed down.
python=$(command -v "${PATS_PYTHON:-python3}") || fail "found no ${PATS_PYTHON:-python3}: sudo apt install python3"
# The real interpreter behind any shim or active virtual environment, so that those do not multiply the environments.
python=$("$python" -ISc 'import os, sys; print(os.path.realpath(sys._base_executable))') ||
    fail "cannot run ${PATS_PYTHON:-python3}; install Python 3.10 to 3.13 and name it in PATS_PYTHON"
export PATS_PYTHON=$python
numpy1=${PATS_NUMPY1:-}
if has_sourced_ros; then ros=$ROS_DISTRO numpy1=1; else ros=wheels && export PATS_ROS_WHEELS=1; fi

venv=$cache/python-$({ echo "$python $ros $numpy1" && cat "$lists"/*.txt "$lists"/*.py; } | digest)

ensure environment "$venv"
export VIRTUAL_ENV=$venv PATH=$venv/bin:$PATH
if ! has_sourced_ros; then
    export AMENT_PREFIX_PATH=$venv CMAKE_PREFIX_PATH=$venv
    export LD_LIBRARY_PATH=$venv/lib${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}
fi

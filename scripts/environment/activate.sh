# Sourced by the scripts: the Python environment, and on top of it this clone's own workspace, built if need be.

source "$(dirname "${BASH_SOURCE[0]}")/python.sh"

workspace=$cache/workspace-$(echo "$venv $root" | digest)
# Python files are read from the checkout and the rest is linked, so only these call for a new build.
sources=$(
    cd "$root" && export LC_ALL=C
    { cat CMakeLists.txt package.xml msg/* srv/* && ls msg srv launch config examples/*.py; } | digest
)

make_workspace() {
    echo "pats_ros: building the workspace in $workspace" >&2
    rm -rf "$workspace" "$workspace.log"
    mkdir -p "$workspace/src"
    ln -s "$root" "$workspace/src/pats_ros"
    cd "$workspace"
    step "build the workspace" "$workspace.log" colcon build --merge-install --symlink-install --cmake-args \
        -DBUILD_TESTING=OFF "-DPython3_EXECUTABLE=$venv/bin/python"
    echo "$sources" >"$workspace/ready"
}

workspace_ready() { [[ -f $workspace/ready && $(<"$workspace/ready") == "$sources" ]]; }

ensure workspace "$workspace"
set +u # ROS's set-up files read unset variables.
source "$workspace/install/local_setup.bash" >&2
set -u
export PYTHONPATH=$root${PYTHONPATH:+:$PYTHONPATH}

#!/bin/sh
# Usage: ensure-venv.sh DIRECTORY [INTERPRETER]
# Create a virtual environment with the Python version in .python-version, unless DIRECTORY already is one.
set -eu

venv_directory=$1
interpreter=${2:-}
required_version=$(tr -d '[:space:]' < .python-version)

# Print the executable of the interpreter $1, or fail if it does not run or has another version.
resolve_interpreter() {
  "$1" -c '
import sys
if "%d.%d" % sys.version_info[:2] != sys.argv[1]:
    sys.exit(1)
print(sys.executable)' "$required_version" 2>/dev/null
}

find_interpreter() {
  # In a pyenv shim, the PYENV_VERSION of the caller would override .python-version.
  unset PYENV_VERSION
  for candidate in "python$required_version" python3 python; do
    resolve_interpreter "$candidate" && return
  done
  return 1
}

if resolve_interpreter "$venv_directory/bin/python" >/dev/null; then
  # uv creates environments without pip.
  [ -x "$venv_directory/bin/pip3" ] || "$venv_directory/bin/python" -m ensurepip
  exit 0
fi

if [ -n "$interpreter" ]; then
  executable=$(resolve_interpreter "$interpreter") || {
    echo "PYTHON=$interpreter is not Python $required_version. Name a Python $required_version interpreter, or unset PYTHON." >&2
    exit 1
  }
else
  executable=$(find_interpreter) || {
    echo "Python $required_version was not found: install it with 'uv python install $required_version' or 'pyenv install $required_version', or from python.org." >&2
    exit 1
  }
fi

echo "Creating $venv_directory with Python $required_version"
"$executable" -m venv --clear "$venv_directory"

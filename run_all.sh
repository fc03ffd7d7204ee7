#!/usr/bin/env bash
# Reproduce the paper. ./run_all.sh --help lists the options. Written for bash 3.2, which macOS has.
set -eu
here=$(cd "$(dirname "$0")" && pwd)

suitable() { "$1" -c 'import sys; sys.exit(not (3, 11, 5) <= sys.version_info < (3, 15))' 2>/dev/null; }
fits() { suitable "$1" && "$1" "$here/scripts/check_pins.py"; }

base=
for candidate in "$here/.venv/bin/python" python3 python3.14 python3.13 python3.12 python3.11 python; do
  if suitable "$candidate"; then base=$candidate; break; fi
done
if [ -z "$base" ]; then
  echo "run_all.sh: needs Python 3.11 (3.11.5 or later), 3.12, 3.13 or 3.14 on the PATH." >&2
  exit 1
fi

# A wrong argument should not cost an install. Status 3 means that the help was shown.
"$base" "$here/scripts/run_notebooks.py" --check-arguments "$@" || exit $(($? == 3 ? 0 : 2))

if [ -n "${VIRTUAL_ENV:-}${CONDA_PREFIX:-}" ] && fits python; then
  python=python
else
  python=$here/.venv/bin/python
  if ! fits "$python"; then
    echo "Installing the pinned packages into .venv (once; a minute or two) ..."
    install() { "$python" -m pip install --quiet --disable-pip-version-check --no-deps "$@"; }
    if ! { { suitable "$python" || "$base" -m venv --clear "$here/.venv"; } &&
      install -r "$here/requirements.txt" && install -e "$here" && install -r "$here/requirements-no-deps.txt"; }; then
      echo "run_all.sh: the environment could not be made; see the message above." >&2
      exit 1
    fi
  fi
fi

export PYTHONPATH="$here${PYTHONPATH:+:$PYTHONPATH}" JUPYTER_PREFER_ENV_PATH=1
exec "$python" "$here/scripts/run_notebooks.py" "$@"

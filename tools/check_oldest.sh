#!/bin/sh
# Test the wheel on the oldest run-time dependencies that pyproject.toml admits.
# Run it as `make check-oldest`.
set -eu

place=$(mktemp -d)
trap 'rm -rf "$place"' EXIT
python tools/requirements.py oldest > "$place/oldest.txt"
python -m venv "$place/venv"
"$place/venv/bin/pip" install --quiet -r "$place/oldest.txt" "$(ls dist/*.whl)[dev]"
"$place/venv/bin/pip" freeze | grep -E '^(numpy|scipy|joblib|cloudpickle|threadpoolctl)=='

# Without the package's sources, so that the tests find the installed wheel.
mkdir "$place/tree"
cp -R ./*.md LICENSE pyproject.toml bench docs examples problems tests tools "$place/tree"
[ ! -d ../shared ] || ln -s "$PWD/../shared" "$place/shared"
cd "$place/tree"
env -u PYTHONPATH "$place/venv/bin/python" -m pytest -n auto --dist worksteal

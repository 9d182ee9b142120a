#!/bin/sh
# With each Python given, install a wheel, the sdist and the git repository's HEAD into clean
# environments outside the checkout, and use them. Run it as `make check-install`.
set -eu
unset PYTHONPATH BASIN_PYTHON

checkout=$PWD
sdist=$(ls "$checkout"/dist/*.tar.gz)
place=$(mktemp -d)
trap 'rm -rf "$place"' EXIT
awk '/^```/ { inside = ($0 == "```python"); next } inside' README.md > "$place/readme.py"
grep -q n_jobs "$place/readme.py" || { echo "the README has no parallel example" >&2; exit 1; }
cd "$place"

check() (
    rm -rf venv run.db
    "$1" -m venv venv
    PATH=$place/venv/bin:$PATH
    pip install --quiet --disable-pip-version-check "$2"
    python -W error readme.py > log 2>&1 || { cat log; exit 1; }
    python "$checkout/tools/check_installed.py"
    # shellcheck disable=SC2046
    cc "$checkout/examples/c/rosenbrock.c" $(python -m basin --cflags --ldflags) -o rosenbrock
    ./rosenbrock | grep -q 'f(1.0000, 1.0000, 1.0000)'
    echo "passed: $(python --version), $2"
)

for python in "$@"; do
    tag=$("$python" -c "import sys; print('cp%d%d' % sys.version_info[:2])")
    # `make dist` built the wheel of one version. The others' are built from its sdist.
    wheel=$(find "$checkout/dist" -name "*-$tag-*.whl")
    if [ -z "$wheel" ]; then
        "$python" -m pip wheel --quiet --no-deps --no-cache-dir --wheel-dir "$tag" "$sdist"
        wheel=$(ls "$place/$tag"/*.whl)
    fi
    check "$python" "$wheel"
    check "$python" "$sdist"
    check "$python" "git+file://$checkout"
done

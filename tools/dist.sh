#!/bin/sh
# Build the sdist and, from it, a wheel. Run it as `make dist`.
set -eu

rm -rf dist build/unrepaired ./*.egg-info
python -m build --outdir build/unrepaired
mkdir dist
mv build/unrepaired/*.tar.gz dist
if [ "$(uname)" = Linux ]; then
    auditwheel repair --strip --wheel-dir dist build/unrepaired/*.whl
else
    mv build/unrepaired/*.whl dist
fi
ls -l dist

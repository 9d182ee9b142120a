#!/bin/sh
# Build basin into the folder $1 with the compiler settings of the environment, and put the tests
# beside it. The build in the checkout stays as it is.
set -eu

rm -rf "$1"
python setup.py --quiet build --build-lib "$1" --build-temp "$1/objects"
cp -R pyproject.toml bench problems tests "$1"

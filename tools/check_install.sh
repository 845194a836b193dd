#!/bin/sh
# Usage: tools/check_install.sh PYTHON [REQUIREMENT...], such as: tools/check_install.sh python3.10 'numpy==1.26.*'
# Installs the last commit from its git URL into a new venv, resolves its dependencies for aarch64, and runs the tests.
set -eu
python=$1
shift
repository=$(git -C "$(dirname "$0")" rev-parse --show-toplevel)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

"$python" -m venv venv
venv/bin/pip install --quiet "git+file://$repository" "$@"
venv/bin/overfly demo --seconds 3 --no-browser

venv/bin/pip install --quiet uv
for version in 3.10 3.12; do
    venv/bin/uv pip compile --quiet --python venv/bin/python --python-platform aarch64-manylinux_2_35 --python-version $version \
        --only-binary :all: --no-binary zfec "$repository/pyproject.toml" --output-file "aarch64-$version.txt"
    echo "For Python $version, every dependency has an aarch64 wheel, but for zfec, which is plain C."
done

git clone --quiet "$repository" checkout
printf '%s\n' "$@" >constraints.txt
PIP_CONSTRAINT="$scratch/constraints.txt" make -C checkout test PYTHON="$python"

# shellcheck shell=bash
# What .ci/run and .ci/image share. It leaves them in the checkout, with a temporary folder in $results.
set -euo pipefail
cd "$(dirname "$0")/.."
export CI=true NO_COLOR=1
results=$(mktemp -d)
trap 'rm -rf "$results"' EXIT
mkdir "$results/bin"
export PATH="$results/bin:$PATH"
status=0

install_debian() {
  local missing=() as_root=(env DEBIAN_FRONTEND=noninteractive)
  for package in "$@"; do
    [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
  done
  ((EUID == 0)) || as_root=(sudo "${as_root[@]}")
  # The image's build downloads packages too, so the lists must be current even if nothing is missing.
  "${as_root[@]}" apt-get update -qq
  ((${#missing[@]} == 0)) || "${as_root[@]}" apt-get install -y -qq --no-install-recommends "${missing[@]}"
}

# Takes the name to put on the path, the program's own name, and conda-forge's packages.
install_conda() {
  micromamba create --yes --quiet --prefix "$results/$1" --channel conda-forge "${@:3}"
  ln -s "$results/$1/bin/$2" "$results/bin/$1"
}

install_llama() { install_conda llama-server llama-server 'llama.cpp=9222=cpu*'; }

# Takes a name for the run, and vitest's arguments.
run_tests() {
  echo "Testing on Node $(node --version)"
  npm test -- --reporter=default --reporter=json --outputFile.json="$results/$1.json" "${@:2}" || status=$?
}

# A file that fails to load has no failed test of its own, so it counts as one.
finish() {
  jq -rs '([.[].testResults[] | select(.status == "failed" and all(.assertionResults[]; .status != "failed"))] | length) as $files
    | "\(map(.numPassedTests) | add) passed, \((map(.numFailedTests) | add) + $files) failed"' "$results"/*.json
  exit "$status"
}

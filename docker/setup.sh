#!/usr/bin/env bash
# Prepares a Flink distribution to run oncewatch. The image and the cluster tests both use it.
#
#   setup.sh FLINK_HOME VENV
#
# VENV is created, with oncewatch from this checkout, unless it is already there.
set -euo pipefail

flink_home=${1:?usage: setup.sh FLINK_HOME VENV}
venv=${2:?usage: setup.sh FLINK_HOME VENV}

if [[ ! -x "$venv/bin/oncewatch" ]]; then
    python3 -m venv "$venv"
    "$venv/bin/pip" install --no-cache-dir "$(cd "$(dirname "$0")/.." && pwd)"
fi

# A JVM can load the embedded Python only once, so its classes must outlive any one job.
cp "$flink_home"/opt/flink-python-*.jar "$flink_home/lib/"

"$venv/bin/python" - "$flink_home/conf/config.yaml" "$venv/bin/python" <<'PYTHON'
import sys
from pathlib import Path

import yaml

path, python = Path(sys.argv[1]), sys.argv[2]
config = yaml.safe_load(path.read_text()) | {
    "classloader.parent-first-patterns.additional": "pemja.",
    "python.executable": python,
    "python.client.executable": python,
}
# Otherwise a rule's or a device's name loses all but its ASCII letters and digits in a label.
config["metrics.reporter.prometheus.filterLabelValueCharacters"] = False
path.write_text(yaml.safe_dump(config, width=1 << 20))
PYTHON

#!/usr/bin/env bash
# Install what setup.cfg asks for beside Firedrake into the environment $1, then touch $2.
set -euo pipefail
venv=$1 stamp=$2
here=$(dirname "$(readlink -f "$0")")

if [ ! -e "$venv/stamps" ]; then
    # Firedrake belongs to another Python installation. An overlay sees it without changing it.
    python3 -m venv --without-pip "$venv"
    site=$("$venv/bin/python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
    python3 -c '
import os, sys
for folder in filter(os.path.isdir, sys.path):
    if folder.endswith("-packages"):
        print(f"import site; site.addsitedir({folder!r})")' >"$site/firedrake-host.pth"
    mkdir "$venv/stamps"
fi

echo "Installing the Python packages of setup.cfg into $venv (about a minute)"
"$venv/bin/python" - "$here/../setup.cfg" >"$venv/requirements.txt" <<'PYTHON'
import configparser, sys

setup = configparser.ConfigParser()
setup.read(sys.argv[1])
wanted = setup["options"]["install_requires"] + setup["options.extras_require"]["dev"]
print("\n".join(line for line in wanted.splitlines() if not line.startswith("firedrake")))
PYTHON
"$venv/bin/python" -m pip install --quiet --root-user-action=ignore --requirement "$venv/requirements.txt"

if ! "$venv/bin/python" -c 'import gmsh' 2>/dev/null; then
    # Gmsh's wheel links against OpenGL and X even when it opens no window.
    bash "$here/install-packages.sh" libglu1-mesa libgl1 libgomp1 libxcursor1 libxft2 \
        libxinerama1 libxrender1 libxfixes3 libfontconfig1 ||
        echo "Until then, everything works except reading Gmsh meshes."
fi
touch "$stamp"

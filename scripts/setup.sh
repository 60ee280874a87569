# Sourced by the scripts beside it: installs what they need and the machine lacks.

root=$(cd -P "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
target=${CARGO_TARGET_DIR:-$root/target}
export PYTHONDONTWRITEBYTECODE=1

# Whether the machine has what this Debian package gives.
present() {
  case $1 in
    build-essential) command -v cc ;;
    postgresql) compgen -G '/usr/lib/postgresql/*/bin/initdb' || command -v initdb ;;
    postgresql-postgis)
      compgen -G '/usr/share/postgresql/*/extension/postgis.control' ||
        test -e "$(pg_config --sharedir)/extension/postgis.control" ;;
    mariadb-server) PATH=$PATH:/usr/sbin command -v mariadbd ;;
    gdal-bin) command -v ogr2ogr ;;
    python3-venv) python3 -c 'import ensurepip, venv' ;;
    *) PATH=$PATH:/usr/sbin command -v "$1" || dpkg-query -W -f '${Status}' "$1" | grep 'ok installed' ;;
  esac >/dev/null 2>&1
}

# Installs those of the named Debian packages that are missing.
need_packages() {
  local package missing=() as_root=()
  for package in "$@"; do
    present "$package" || missing+=("$package")
  done
  ((${#missing[@]})) || return 0
  ((EUID == 0)) || as_root=(sudo)
  if ! command -v apt-get >/dev/null || ! command -v "${as_root[0]:-env}" >/dev/null; then
    echo "Install these, or your system's packages for them, and run this again: ${missing[*]}" >&2
    exit 1
  fi
  echo "Installing ${missing[*]}" >&2
  # Where there is no postgresql-postgis, there is a package for each version of the server.
  "${as_root[@]}" apt-get update -qq
  if ! apt-cache show postgresql-postgis 2>/dev/null | grep '^Version' >/dev/null; then
    local server
    server=$(apt-cache depends postgresql | grep -oE 'postgresql-[0-9]+' | sed -n 1p)
    missing=("${missing[@]/#postgresql-postgis/$server-postgis-3}")
  fi
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
    apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}

# Makes a Python environment under target/ from a requirements file, and puts it first on the PATH.
need_python() {
  local environment=$target/python/$1 requirements=$2
  need_packages python3-venv
  if ! cmp -s "$requirements" "$environment/requirements.txt"; then
    if ! python3 -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
      echo "python3 must be Python 3.11 or later" >&2
      exit 1
    fi
    python3 -m venv "$environment"
    "$environment/bin/pip" install -q --disable-pip-version-check -r "$requirements"
    cp "$requirements" "$environment/requirements.txt"
  fi
  PATH=$environment/bin:$PATH
}

# Installs MySQL under target/ and names its folder in GEOFED_MYSQL. Debian has no package of it.
need_mysql() {
  [[ -z ${GEOFED_MYSQL:-} ]] || return 0
  local installer folder=$target/mysql
  if [[ ! -x $folder/bin/mysqld ]]; then
    installer=$(command -v micromamba mamba conda | sed -n 1p) || return 1
    "$installer" create -y -q -p "$folder" -c conda-forge 'mysql-server=8.4' >/dev/null || exit 1
  fi
  export GEOFED_MYSQL=$folder
}

# Builds the first release from the repository's history, and names its folder in GEOFED_FIRST_RELEASE.
need_first_release() {
  local commit=33133a0
  export GEOFED_FIRST_RELEASE=$target/release-$commit
  [[ ! -x $GEOFED_FIRST_RELEASE/geofed-agent ]] || return 0
  if ! git -C "$root" cat-file -e "$commit^{commit}"; then
    echo "The tests need commit $commit. Run them in a clone with the whole history." >&2
    exit 1
  fi
  local source=${XDG_CACHE_HOME:-$HOME/.cache}/geofed/source-$commit
  mkdir -p "$source"
  git -C "$root" archive "$commit" | tar --extract --directory "$source"
  (cd "$source" && CARGO_INCREMENTAL=0 cargo build --locked --target-dir target -p geofed -p geofed-agent)
  install -Ds -t "$GEOFED_FIRST_RELEASE" "$source"/target/debug/{geofed,geofed-agent}
  rm -rf "$source"
}

# Installs a folder's npm packages as its lock file has them. Debian 12's Node.js is too old for them.
need_node_modules() {
  local folder=$1 installer
  local is_recent='const [a, b] = process.versions.node.split(".").map(Number); process.exit(+(a * 100 + b < 2019))'
  [[ ! -d $target/node ]] || PATH=$target/node/bin:$PATH
  if ! node -e "$is_recent" 2>/dev/null; then
    if ! installer=$(command -v micromamba mamba conda | sed -n 1p); then
      echo "Install Node.js 20.19 or later, or micromamba, and run this again." >&2
      exit 1
    fi
    "$installer" create -y -q -p "$target/node" -c conda-forge 'nodejs=22' >/dev/null
    PATH=$target/node/bin:$PATH
  fi
  if ! cmp -s "$folder/package-lock.json" "$folder/node_modules/.installed"; then
    npm ci --prefix "$folder" --ignore-scripts --no-audit --no-fund --loglevel error
    cp "$folder/package-lock.json" "$folder/node_modules/.installed"
  fi
}

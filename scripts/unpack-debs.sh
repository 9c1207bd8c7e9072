#!/bin/sh
# Unpack Debian packages, and whatever they need that this machine lacks, into a folder.
# The result works whether or not the machine has these packages itself, in any version.
# Needs no root, installs nothing on the system and starts no service.
#
#   unpack-debs.sh FOLDER "PACKAGE ..." PROGRAM ...
#
# Each PROGRAM is a path inside the packages, with * for a version; FOLDER/bin gets a command of the same name.
set -eu

mkdir -p "$1"
folder=$(cd "$1" && pwd)
packages=$2
shift 2

if ! command -v apt-get >/dev/null; then
    echo "cannot fetch $packages: this machine has no apt-get" >&2
    exit 1
fi

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
mkdir -p "$work/lists/partial" "$work/archives/partial"
# The machine's sources, with private lists and none of its hooks, which would write to system folders.
cat >"$work/apt.conf" <<CONF
#clear APT::Update::Pre-Invoke;
#clear APT::Update::Post-Invoke;
#clear APT::Update::Post-Invoke-Success;
Dir::State::Lists "$work/lists";
Dir::State::status "$work/status";
Dir::Cache "$work";
Debug::NoLocking "true";
APT::Sandbox::User "$(id -un)";
APT::Get::Upgrade-By-Source-Package "false";
Acquire::Languages "none";
CONF

: >"$work/status"

echo "Fetching $packages"
# One unreachable source is no reason to stop: the next step fails if it mattered.
apt-get -c "$work/apt.conf" -qq update >"$work/log" 2>&1 || true

# A program looks for its data beside itself, and those often come in another package from the same source, such as
# chromium-common. So apt is told that the machine has nothing from these sources. Of its other packages apt learns only
# what they provide, so that no hold, conflict or unmet dependency among them stands in the way.
# A package such as postgresql only stands for a numbered one, postgresql-15, whose source is left out as well.
# shellcheck disable=SC2086 # one word a package
sources=$(apt-cache -c "$work/apt.conf" show $packages 2>/dev/null | awk '/^(Package|Source):/ { printf "%s ", $2 }')
machine_status=
eval "$(apt-config shell machine_status Dir::State::status/f)"
awk -v sources=" $sources" '
    BEGIN { RS = ""; FS = "\n" }
    /(^|\n)Status: [a-z]+ ok (installed|triggers-)/ {
        entry = ""
        for (i = 1; i <= NF; i++) {
            split($i, words, " ")
            unnumbered = words[2]
            sub(/-[0-9]+$/, "", unnumbered)
            if ($i ~ /^(Package|Source):/ && index(sources, " " unnumbered " ")) next
            if ($i ~ /^(Package|Source):/ && index(sources, " " words[2] " ")) next
            if ($i ~ /^(Package|Version|Architecture|Multi-Arch|Provides):/) entry = entry $i "\n"
        }
        print entry "Status: install ok installed\n"
    }' "$machine_status" >"$work/status"

# shellcheck disable=SC2086 # one word a package
if ! apt-get -c "$work/apt.conf" -qq install --download-only --no-install-recommends $packages \
    >>"$work/log" 2>&1; then
    cat "$work/log" >&2
    exit 1
fi

rm -rf "${folder:?}/root" "${folder:?}/bin"
mkdir "$folder/root" "$folder/bin"
for deb in "$work"/archives/*.deb; do
    dpkg-deb --extract "$deb" "$folder/root"
done

# shellcheck disable=SC2016 # $root is for the command to expand, so that the folder can move
libraries=$(cd "$folder/root" && find . -name 'lib*.so*' -exec dirname {} + | sort -u | sed 's/^\./$root/' | paste -sd:)
for pattern in "$@"; do
    # shellcheck disable=SC2086 # the pattern is to be expanded
    program=$(cd "$folder/root" && echo $pattern)
    [ -x "$folder/root/$program" ] || { echo "$program is not in $packages" >&2; exit 1; }
    command="$folder/bin/$(basename "$program")"
    cat >"$command" <<COMMAND
#!/bin/sh
root="\$(dirname "\$(readlink -f "\$0")")/../root"
export LD_LIBRARY_PATH="$libraries"
[ -d "\$root/usr/share/fonts" ] && export XDG_DATA_HOME="\$root/usr/share"
exec "\$root/$program" "\$@"
COMMAND
    chmod +x "$command"
done

# shellcheck shell=bash
# Debian's packages, in two lots, so that compiling can start while the larger one arrives.

emulating() { [ "$(uname -m)" = x86_64 ]; }
lacks_only_avx512() { grep -qw avx2 /proc/cpuinfo && ! grep -qw avx512vl /proc/cpuinfo; }

first_packages=(ca-certificates ccache gcc git libc6-dev make python3-dev python3-venv)
later_packages=(gnuradio python3-matplotlib python3-scipy)
if emulating; then later_packages+=(gcc-aarch64-linux-gnu libc6-dev-arm64-cross qemu-user); fi
if lacks_only_avx512; then first_packages+=(libsimde-dev); fi

installed() {
    [ "$(dpkg-query -Wf '${db:Status-Status}\n' "$@" 2>&1 | sort -u)" = installed ]
}

apt_get() {
    local sudo=()
    [ "$(id -u)" = 0 ] || sudo=(sudo)
    quietly "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get -y "$@"
}

apt_install() { installed "$@" || apt_get install --no-install-recommends "$@"; }

compilers() {
    installed "${first_packages[@]}" "${later_packages[@]}" || apt_get update
    apt_install "${first_packages[@]}"
}

other_system_packages() { apt_install "${later_packages[@]}"; }

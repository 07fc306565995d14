#!/usr/bin/env bash
# Unpacks the real servers and the browser that the tests use into .tools/.
# It needs no root and starts no service. What it cannot get, the tests skip with a reason.
set -uo pipefail
cd "$(dirname "$0")/.." || exit
tools=$PWD/.tools
mkdir -p "$tools"

fetch_debian() {
    local missing=() pair
    for pair in mosquitto:mosquitto mosquitto_pub:mosquitto-clients \
        prometheus:prometheus promtool:prometheus chronyd:chrony ptp4l:linuxptp ip:iproute2 \
        prometheus-alertmanager:prometheus-alertmanager chromium:chromium systemd-analyze:systemd \
        gpsd:gpsd; do
        PATH=$PATH:/usr/sbin command -v "${pair%:*}" >/dev/null || missing+=("${pair#*:}")
    done
    [ ${#missing[@]} -eq 0 ] && return
    command -v apt-get >/dev/null || return
    mkdir -p "$tools/apt/lists/partial" "$tools/apt/archives/partial"
    local apt=(apt-get -qq -o "Dir::State::Lists=$tools/apt/lists" -o "Dir::Cache=$tools/apt"
        -o "Dir::Cache::Archives=$tools/apt/archives" -o Debug::NoLocking=1
        -o "APT::Sandbox::User=$(id -un)" -o Acquire::Retries=3)
    "${apt[@]}" update || return
    apt-cache -o "Dir::State::Lists=$tools/apt/lists" -o "Dir::Cache=$tools/apt" \
        show promtool 2>/dev/null | grep -q ^Package && missing+=(promtool)
    "${apt[@]}" install --yes --download-only --no-install-recommends "${missing[@]}" || return
    for package in "$tools"/apt/archives/*.deb; do
        dpkg -x "$package" "$tools/root" || return
    done
    rm -rf "$tools/apt"
    # Debian's Alertmanager has the path of its templates built in. Make it a relative one.
    local alertmanager=$tools/root/usr/bin/prometheus-alertmanager
    [ ! -e "$alertmanager" ] ||
        LC_ALL=C sed -i 's|/\(usr/share/prometheus/alertmanager\)|\1/|g' "$alertmanager"
}

fetch_grafana_data() {
    command -v npm >/dev/null || return
    npm install --silent --no-audit --no-fund --ignore-scripts --prefix "$tools/grafana" \
        @grafana/data@11.6.1 react@18 react-dom@18 jsdom@24
}

once() {
    [ -e "$tools/$1.done" ] && return
    echo "Fetching test tools: $1"
    if "fetch_$1"; then touch "$tools/$1.done"; else echo "Could not fetch $1" >&2; fi
}

once debian &
once grafana_data &
wait

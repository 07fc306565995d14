#!/usr/bin/env bash
# Installs or upgrades stabvard as a systemd service. Running it again is safe: the configuration
# and the stored samples are never touched. With --root DIR, it installs under DIR and starts nothing.
set -euo pipefail

root=
case "$#:${1:-}" in
    0:) ;;
    2:--root) root=$(realpath -m "$2") ;;
    *) echo "usage: $0 [--root DIR]" >&2 && exit 2 ;;
esac
if [ -z "$root" ] && [ "$(id -u)" -ne 0 ]; then
    echo "Run this as root." >&2 && exit 1
fi
project=$(cd "$(dirname "$0")/.." && pwd)
venv=$root/opt/stabvard
config=$root/etc/stabvard/stabvard.yaml
umask 022

[ -x "$venv/bin/pip" ] || "${PYTHON:-python3}" -m venv "$venv"
"$venv/bin/pip" install --quiet --disable-pip-version-check "${project}[notify,plot,ubx]"
if ! "$venv/bin/stabvard" --version; then
    echo "The installed program does not start." >&2 && exit 1
fi
mkdir -p "$root/usr/local/bin"
ln -sfn /opt/stabvard/bin/stabvard "$root/usr/local/bin/stabvard"

install -d "$root/etc/sysusers.d" "$root/etc/stabvard"
install -d -m 700 "$root/etc/stabvard/secrets"
printf '%s\n' 'u stabvard - "stabvard daemon" /var/lib/stabvard' 'g dialout -' \
    >"$root/etc/sysusers.d/stabvard.conf"
install -D -m 644 -t "$root/etc/systemd/system" "$project"/systemd/*.service
install -D -m 644 -t "$root/etc/udev/rules.d" "$project"/systemd/*.rules
if [ ! -e "$config" ]; then
    { cat "$project/config/minimal.yaml"; printf '\nstate_dir: /var/lib/stabvard\n'; } >"$config"
fi
[ -n "$root" ] && exit 0

systemd-sysusers /etc/sysusers.d/stabvard.conf
systemctl daemon-reload
udevadm control --reload || true
systemctl try-restart stabvard.service 'stabvard@*.service'
echo "Edit $config, then: systemctl enable --now stabvard"

#!/bin/sh
# Installs the programs that the tests run against, where they are missing.
#
#   scripts/install.sh [TOOL...]     kafka redis kcat openssl prometheus compose chromium (default: all)
#
# Kafka's jars come through Maven into a per-user cache. The rest are Debian packages, installed when this
# runs as root or sudo needs no password; otherwise each missing one is named with its remedy.
set -eu

here=$(dirname "$0")
missing=0
updated=0

as_root() {
    if [ "$(id -u)" -eq 0 ]; then "$@"; else sudo -n "$@"; fi
}

apt_install() {
    command -v apt-get >/dev/null && as_root true 2>/dev/null || return 1
    echo "Installing $1"
    if [ $updated -eq 0 ]; then
        as_root apt-get update -qq >/dev/null || true
        updated=1
    fi
    # Debian starts a server when it installs one, unless it believes that it is in single-user mode.
    as_root env RUNLEVEL=1 DEBIAN_FRONTEND=noninteractive \
        apt-get install -qq -y --no-install-recommends "$1" >/dev/null
}

# need COMMAND DEBIAN_PACKAGE HOMEBREW_FORMULA
need() {
    command -v "$1" >/dev/null && return 0
    apt_install "$2" && return 0
    echo "$1 is missing: run 'sudo apt-get install $2' or 'brew install $3'." >&2
    missing=1
    return 1
}

install_kafka() {
    need java default-jre-headless openjdk || return 0
    java_version=$(java -version 2>&1 | sed -n 's/.*version "\([0-9]*\).*/\1/p')
    if [ "${java_version:-0}" -lt 17 ]; then
        echo "Kafka needs Java 17 or later: run 'sudo apt-get install openjdk-17-jre-headless'." >&2
        missing=1
        return 0
    fi
    version=$(sed -n 's:.*<kafka.version>\(.*\)</kafka.version>.*:\1:p' "$here/kafka-pom.xml")
    jars="${XDG_CACHE_HOME:-$HOME/.cache}/despd-stream/kafka-$version"
    [ -d "$jars" ] && return 0
    need mvn maven maven || return 0
    echo "Installing Kafka $version into $jars"
    # The folder gets its name last, so that an interrupted download is not taken for an installation.
    if mvn -B -q -f "$here/kafka-pom.xml" dependency:copy-dependencies -DoutputDirectory="$jars.partial"; then
        mv "$jars.partial" "$jars"
    else
        echo "Maven could not fetch Kafka: check its repository settings, or set DESPD_TEST_KAFKA=HOST:PORT." >&2
        missing=1
    fi
}

[ $# -gt 0 ] || set -- kafka redis kcat openssl prometheus compose chromium
for tool in "$@"; do
    case $tool in
        kafka) install_kafka ;;
        redis) need redis-server redis-server redis || true ;;
        kcat) need kcat kcat kcat || true ;;
        openssl) need openssl openssl openssl || true ;;
        prometheus) need promtool prometheus prometheus || true ;;
        compose) need docker-compose docker-compose docker-compose || true ;;
        chromium) need chromium chromium chromium || true ;;
        *) echo "Unknown tool '$tool': choose from kafka redis kcat openssl prometheus compose chromium." >&2; exit 2 ;;
    esac
done
exit $missing

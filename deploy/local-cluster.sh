#!/usr/bin/env bash
# Starts Redis, PostgreSQL and two workers on loopback, runs the given command with their addresses
# in its environment, and removes them again. Without a command it serves until Ctrl-C.
# Needs Debian's redis-server and postgresql, and glyco with its celery extra on the PATH.
set -euo pipefail

postgres_bin=$(find /usr/lib/postgresql -name initdb -printf '%h\n' 2> /dev/null | sort -V | tail -n 1) || true
if [ -z "$postgres_bin" ] || ! command -v redis-server > /dev/null; then
    echo "Install the servers first: apt-get install redis-server postgresql" >&2
    exit 1
fi

state=$(mktemp -d)
as_postgres=()
if [ "$(id -u)" = 0 ]; then  # PostgreSQL refuses to run as root
    chown postgres "$state"
    as_postgres=(runuser -u postgres --)
fi
postgres() { (cd "$state" && "${as_postgres[@]}" "$postgres_bin/$1" "${@:2}" > /dev/null); }

groups=()
stop() {
    for group in "${groups[@]}"; do kill -KILL -- "-$group" 2> /dev/null || true; done
    postgres pg_ctl stop --pgdata db --mode immediate 2> /dev/null || true
    rm -rf "$state"
}
trap stop EXIT
start() {
    setsid "$@" >> "$state/log" 2>&1 &
    groups+=($!)
    disown
}

read -r redis_port postgres_port password < <(python -c '
import secrets, socket
free = [socket.create_server(("127.0.0.1", 0)) for _ in range(2)]
print(*(server.getsockname()[1] for server in free), secrets.token_hex(16))')

# Other accounts on this machine can reach loopback too, hence the password.
printf 'bind 127.0.0.1\nport %s\nrequirepass %s\nsave ""\ndir %s\n' \
    "$redis_port" "$password" "$state" > "$state/redis.conf"
start redis-server "$state/redis.conf"
echo "$password" > "$state/password"
postgres initdb --pgdata db --username glyco --pwfile password --auth scram-sha-256 \
    --encoding UTF8 --no-locale --no-sync
postgres pg_ctl start --pgdata db --log postgres.log --wait \
    -o "-p $postgres_port -c listen_addresses=127.0.0.1 -c unix_socket_directories="

export GLYCO_REDIS_URL="redis://:$password@127.0.0.1:$redis_port/0"
export GLYCO_POSTGRES_URL="postgresql://glyco:$password@127.0.0.1:$postgres_port/postgres"
start glyco worker
start glyco worker

if [ $# -gt 0 ]; then
    "$@" || { status=$?; tail -n 50 "$state/log" >&2; exit $status; }
else
    echo "Two workers are starting. In another shell:"
    echo "  export GLYCO_REDIS_URL=$GLYCO_REDIS_URL"
    echo "  export GLYCO_POSTGRES_URL=$GLYCO_POSTGRES_URL"
    echo "  glyco demo --config deploy/celery.toml"
    tail -f "$state/log"
fi

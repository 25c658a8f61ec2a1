# Stand-ins for sudo and systemctl, which need root. systemctl runs the
# ExecStart of the packaged unit, with its EnvironmentFile, as a job of this
# shell and under this directory. It applies none of the unit's other settings.

sudo() { "$@"; }

systemctl() {
	local unit=${!#}
	case $1 in
	stop | disable | restart)
		kill "$(cat "$unit.pid")"
		wait "$(cat "$unit.pid")"
		;;
	esac
	case $1 in
	start | enable | restart)
		run_unit "$unit" &
		echo $! >"$unit.pid"
		until titanic status >/dev/null; do sleep 0.05; done # the server is Type=notify
		;;
	esac
}

run_unit() {
	local text file line
	text=$(sed "s|%i|${1#*@}|g; s|/usr/bin/||; s|/etc/|$PWD/etc/|" "$PROJECT/packaging/${1/@*/@}.service")
	file=$(sed -n 's/^EnvironmentFile=//p' <<<"$text")
	while read -r line; do export "${line?}"; done <"${file:-/dev/null}"
	# systemd splits $NAME into words, and keeps ${NAME} as one.
	eval "exec $(sed -n 's/\${[A-Z]*}/"&"/g; s/^ExecStart=//p' <<<"$text")"
}

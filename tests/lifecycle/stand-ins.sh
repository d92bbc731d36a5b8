# shellcheck shell=bash
# What stands in for root, systemd and the people at the terminal while the manual's commands run.

site=
top=$PWD
trap 'cat "$top"/*/*.pid 2>/dev/null | xargs -r kill' EXIT

sudo() { "${@:3}"; }

install() {
    [ "$1" != -o ] || shift 2
    command install "$@"
}

# Runs each unit's own ExecStart.
systemctl() {
    local unit count
    for unit in "${@:2}"; do
        case $1:$unit in
        *:--now) ;;
        stop:*)
            kill "$(cat "$site/$unit.pid")"
            wait "$(cat "$site/$unit.pid")"
            rm "$site/$unit.pid"
            ;;
        reload:*)
            count=$(grep -c '"reloaded"' "$site/$unit.log") || true
            kill -HUP "$(cat "$site/$unit.pid")"
            await "$site/$unit.log" '"reloaded"' $((count + 1))
            ;;
        *)
            : >"$site/$unit.log"
            # shellcheck disable=SC2046 # The line is meant to split into words.
            env $(sed -n 's|^ExecStart=/usr/bin/||p' "$site/$unit.service") >>"$site/$unit.log" 2>&1 &
            echo $! >"$site/$unit.pid"
            await "$site/$unit.log" listening 1
            ;;
        esac
    done
}

await() {
    for _ in $(seq 900); do
        [ "$(grep -c "$2" "$1")" -lt "$3" ] || return 0
        sleep 0.1
    done
    cat "$1" >&2
    return 1
}

muhar() { attended muhar "$@"; }
muhar-sam() { attended muhar-sam "$@"; }

attended() {
    case " $* " in
    *" officer new "* | *" officer sign "* | *" --officer "*)
        printf 'the passphrase of every officer\n%.0s' 1 2 | command "$@" --passphrase-stdin
        ;;
    *" kyc add "*) command "$@" >"$top/holder.json" ;;
    *" rotate ") command "$@" --grace 2 ;;
    *) command "$@" ;;
    esac
}

make_outsiders_files() {
    local new=(openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -days 90)
    "${new[@]}" -subj /CN=bank -keyout bank.key -out bank.pem
    "${new[@]}" -subj /CN=localhost -keyout tls.key -out tls.pem \
        -addext subjectAltName=DNS:localhost -addext basicConstraints=CA:FALSE
}

enrol_holder() {
    python3 - "$top/holder.json" <<'END' | muhar signer renew --url "$1" --ca-cert tls.pem --username sample.holder --secrets-stdin
import base64, hmac, json, sys, time
holder = json.load(open(sys.argv[1]))
mac = hmac.digest(base64.b32decode(holder["totp_secret"]), int(time.time() // 30).to_bytes(8, "big"), "sha1")
code = int.from_bytes(mac[mac[-1] % 16 :][:4], "big") % 2**31 % 10**6
print(json.dumps({"kyc_pin": holder["kyc_pin"], "otp": f"{code:06}", "new_pin": "739154-mango"}))
END
}

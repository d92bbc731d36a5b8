# shellcheck shell=bash
# What stands in for systemd and the people at the terminal while the manual's commands run.

# Runs each unit's own ExecStart, as its User and with its UMask.
systemctl() {
    local unit count instance
    for unit in "${@:2}"; do
        case $1:$unit in
        *:--now) ;;
        enable:*.timer)
            # Its unit runs once.
            instance=${unit#*@}
            sed "s/%i/${instance%.timer}/g" "/run/hosts/lib/systemd/system/${unit%@*}@.service" \
                >"/run/hosts/lib/systemd/system/$unit.service"
            (start "$unit")
            ;;
        stop:*)
            kill "$(cat "/var/$unit.pid")"
            wait "$(cat "/var/$unit.pid")"
            ;;
        reload:*)
            count=$(grep -c '"reloaded"' "/var/log/$unit") || true
            kill -HUP "$(cat "/var/$unit.pid")"
            await "/var/log/$unit" '"reloaded"' $((count + 1))
            ;;
        *)
            : >"/var/log/$unit"
            start "$unit" >>"/var/log/$unit" 2>&1 &
            echo $! >"/var/$unit.pid"
            await "/var/log/$unit" listening 1
            ;;
        esac
    done
}

start() {
    set +x
    setting() { sed -n "s|^$2=\(/usr/bin/\)\?||p" "/run/hosts/lib/systemd/system/$1.service"; }
    cd / || return
    [ -z "$(setting "$1" RuntimeDirectory)" ] ||
        install -d -o "$(setting "$1" User)" -g "$(setting "$1" User)" \
            -m "$(setting "$1" RuntimeDirectoryMode)" "/run/$(setting "$1" RuntimeDirectory)"
    umask "$(setting "$1" UMask)"
    # shellcheck disable=SC2046 # The line is meant to split into words.
    exec setpriv --reuid "$(setting "$1" User)" --regid "$(setting "$1" User)" --init-groups \
        $(setting "$1" ExecStart)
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
sudo() { attended sudo "$@"; }

attended() {
    case " $* " in
    *" officer new "* | *" officer sign "* | *" --officer "*)
        printf 'the passphrase of every officer\n%.0s' 1 2 | command "$@" --passphrase-stdin
        ;;
    *" kyc add "*) command "$@" >/media/holder.json ;;
    *" rotate ") command "$@" --grace 2 ;;
    *) command "$@" ;;
    esac
}

make_outsiders_files() {
    local new=(openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -days 90)
    "${new[@]}" -subj /CN=bank -keyout /tmp/bank.key -out /tmp/bank.pem
    "${new[@]}" -subj /CN=localhost -keyout tls.key -out tls.pem \
        -addext subjectAltName=DNS:localhost -addext basicConstraints=CA:FALSE
}

# A root, with an empty CRL at the address that its certificates name.
start_superior() {
    mkdir -p ~/superior/public
    cd ~/superior || return
    openssl req -x509 -newkey rsa:2048 -noenc -days 3650 -subj /CN=Superior -keyout key.pem \
        -out /tmp/superiors.pem -addext keyUsage=critical,keyCertSign,cRLSign
    touch index
    printf '%s\n' '[list]' 'database = index' 'default_md = sha256' >list.cnf
    openssl ca -gencrl -config list.cnf -name list -cert /tmp/superiors.pem -keyfile key.pem -crldays 1 |
        openssl crl -outform DER -out public/root.crl
    python3 -u -m http.server --bind 127.0.0.1 --directory public 9000 >log 2>&1 &
    await log Serving 1
}

answer_as_superior() {
    answer() {
        printf '%s\n' "${@:2}" crlDistributionPoints=URI:http://127.0.0.1:9000/root.crl >~/extensions
        openssl x509 -req -in ~/"$1".csr -CA /tmp/superiors.pem -CAkey ~/superior/key.pem -days 1825 \
            -set_serial "$SRANDOM" -extfile ~/extensions -out "/tmp/$1.pem"
    }
    answer issuing basicConstraints=critical,CA:true keyUsage=critical,keyCertSign,cRLSign
    answer timestamping keyUsage=critical,digitalSignature extendedKeyUsage=critical,timeStamping
}

enrol_holder() {
    python3 - /media/holder.json <<'END' | muhar signer renew --url https://localhost:9443 --ca-cert ~/tls.pem --username sample.holder --secrets-stdin
import base64, hmac, json, sys, time
holder = json.load(open(sys.argv[1]))
mac = hmac.digest(base64.b32decode(holder["totp_secret"]), int(time.time() // 30).to_bytes(8, "big"), "sha1")
code = int.from_bytes(mac[mac[-1] % 16 :][:4], "big") % 2**31 % 10**6
print(json.dumps({"kyc_pin": holder["kyc_pin"], "otp": f"{code:06}", "new_pin": "739154-mango"}))
END
}

examine() {
    cd /etc/muhar || return
    for service; do sudo -u "muhar-$service" muhar doctor --config "$service.toml"; done
}

# No step may leave a file that its service cannot write, or a secret that another user can read.
check_owners() {
    local service
    for service in sam kyc ca kms device; do
        find /var/lib/muhar/$service ! -user muhar-$service
    done | diff /dev/null -
    find /etc/muhar -name '*.key' -perm /077 -o -name '*.secret' -perm /077 -o -name '*.pin' -perm /077 |
        diff /dev/null -
}

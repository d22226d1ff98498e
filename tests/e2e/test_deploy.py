"""The Debian package, the service, and monitoring."""

import json
import re
import signal
import socket
import subprocess
from urllib.parse import quote

from harness import browser, damage, judges, wire
from harness.gateway import MXFGW, PATIENCE, ROOT, fetch, mxfgw, run, takes, until

MONITORING = ROOT / "deploy/monitoring"
# What dpkg changes goes into layers that only this namespace has.
SANDBOX = """set -e; mount -t tmpfs layers "$1"; mount -t tmpfs run /run
    for folder in etc usr var; do
        mkdir "$1/$folder" "$1/$folder.work"
        mount -t overlay layer -o "lowerdir=/$folder,upperdir=$1/$folder,workdir=$1/$folder.work" "/$folder"
    done
    echo up; read _"""


def test_the_package_installs_runs_upgrades_and_goes(gateway, camera, spawn, tmp_path):
    package = run("env", f"MXFGW={MXFGW}", ROOT / "deploy/debian/build", tmp_path).stdout.strip()
    (tmp_path / "layers").mkdir()
    as_root = [] if run("id", "-u").stdout == "0\n" else ["sudo"]
    holder = spawn(
        *as_root,
        "unshare",
        "--mount",
        "sh",
        "-c",
        f"echo $$; {SANDBOX}",
        "-",
        tmp_path / "layers",
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
    )
    within = [*as_root, "nsenter", "--mount", "--target", holder.stdout.readline().decode().strip()]
    assert holder.stdout.readline() == b"up\n"

    def shell(script):
        return run(*within, "sh", "-ec", script).stdout

    assert "operator.password" in shell(f"dpkg -i --path-include='*' {package}")
    verified = run(*within, "systemd-analyze", "verify", "/lib/systemd/system/mxfgw.service")
    assert "mxfgw" not in verified.stderr
    assert shell("stat -c '%a %U' /etc/mxfgw/operator.password; systemctl is-enabled mxfgw") == "600 mxfgw\nenabled\n"
    assert "--record" in shell("man mxfgw-run")
    assert "check-config" in shell("bash -c '. /usr/share/bash-completion/completions/mxfgw; type _mxfgw'")

    shell("install -d -o mxfgw /var/lib/mxfgw")
    service = [*within, "setpriv", "--reuid=mxfgw", "--regid=mxfgw", "--clear-groups", "env", "-C", "/var/lib/mxfgw"]
    ports = ["--listen=127.0.0.1:0", "--set=input.cam.url=rtp://127.0.0.1:0"]
    running = gateway("/etc/mxfgw/mxfgw.toml", *ports, within=service, program="/usr/bin/mxfgw")
    camera("avc", running.url())
    password = shell("cat /etc/mxfgw/operator.password").strip()
    with browser.page() as page:
        page.goto(running.origin.replace("//", f"//dit:{password}@"))
        browser.wait_for_movement(page.locator("video"))
    running.stop()

    assert shell("mxfgw verify /var/lib/mxfgw/recordings").startswith("ok ")
    kept = "md5sum /etc/mxfgw/* /var/lib/mxfgw/recordings/*.mxf"
    before = shell(f"echo '# Ours' >> /etc/mxfgw/mxfgw.toml; {kept}")
    assert (shell(f"dpkg -i {package} >&2; {kept}"), len(password)) == (before, 24)
    assert shell("dpkg --purge mxfgw >&2; ! test -e /etc/mxfgw; md5sum /var/lib/mxfgw/recordings/*.mxf") in before


def test_systemd_is_told_and_an_upgrade_waits_for_the_take(clip, stream, gateway, cleanup, tmp_path):
    manager = cleanup.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
    manager.bind(str(tmp_path / "notify"))
    manager.settimeout(PATIENCE)
    script = f'NOTIFY_SOCKET={tmp_path}/notify WATCHDOG_USEC=2000000 WATCHDOG_PID=$$ exec "$@"'
    running = gateway(
        "--input=cam=udp://127.0.0.1:0", "--record", tmp_path, "--listen=127.0.0.1:0", within=["sh", "-c", script, "-"]
    )
    assert [manager.recv(99).strip() for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
    data = stream("avc").read_bytes()
    middle = damage.units(data)[100].start
    wire.transmit(running.url(), wire.cut(data[:middle]))
    running.wait_for_metric(1, "record_active")
    running.process.send_signal(signal.SIGUSR1)
    running.wait_for("ending as soon as no take is open")
    wire.transmit(running.url(), wire.cut(data[middle:]))
    until(lambda: manager.recv(99).strip() == b"STOPPING=1", "the end")
    running.wait()
    judges.assert_part_of(*takes(tmp_path), clip("avc"), 0)


def test_with_no_arguments_it_records_and_shows(clip, gateway, tmp_path):
    alone = [
        "unshare",
        "--map-root-user",
        "--net",
        "env",
        "-C",
        str(tmp_path),
        "sh",
        "-c",
        'ip link set lo up && exec "$@"',
        "-",
    ]
    running = gateway(within=alone)
    assert (running.url(), running.origin) == ("rtp://127.0.0.1:5004", "http://127.0.0.1:8080")
    run(
        "nsenter",
        "-t",
        running.process.pid,
        "-U",
        "-n",
        "--preserve-credentials",
        MXFGW,
        "send",
        clip("avc-large"),
        running.url(),
        "--speed",
        6,
    )
    running.stop()
    judges.assert_part_of(*takes(tmp_path / "recordings"), clip("avc-large"), 0)


def test_prometheus_scrapes_it_and_the_rules_and_the_dashboard_work(clip, gateway, scripted, spawn, tmp_path):
    settings = [
        "--listen=127.0.0.1:0",
        "--set=ingest.enabled=true",
        f"--set=ingest.dir={tmp_path}/received",
        "--set=live.fill=0",
    ]
    running = gateway(
        "--input=cam=rtp://127.0.0.1:0", "--record", tmp_path, "--push", scripted(lambda _: 503).url, *settings
    )
    port = wire.free_port()
    scrape = {"job_name": "mxfgw", "static_configs": [{"targets": [running.origin.removeprefix("http://")]}]}
    intervals = {"scrape_interval": "500ms", "evaluation_interval": "500ms"}
    config = {"global": intervals, "rule_files": [str(MONITORING / "alerts.yml")], "scrape_configs": [scrape]}
    (tmp_path / "prometheus.yml").write_text(json.dumps(config))
    spawn(
        "prometheus",
        f"--config.file={tmp_path}/prometheus.yml",
        f"--storage.tsdb.path={tmp_path}/db",
        f"--web.listen-address=127.0.0.1:{port}",
    )
    mxfgw("send", clip("avc-large"), running.url(), "--speed", 2)
    mxfgw("run", f"--input=a={clip('avc-large')}", f"--push={running.origin}/ingest/a")

    def query(expression):
        asked = run(
            "curl",
            "--noproxy",
            "*",
            "-sf",
            f"http://127.0.0.1:{port}/api/v1/query?query={quote(expression)}",
            check=False,
        )
        return asked.stdout and json.loads(asked.stdout)["data"]["result"]

    until(lambda: query('ALERTS{alertname="MxfgwDestinationDown", input="cam", destination="1"}'), "the alert")
    assert query("mxfgw_input_units_total")[0]["value"][1] == "150"
    text = fetch(f"{running.origin}/metrics")
    checked = subprocess.run(["promtool", "check", "metrics"], input=text, capture_output=True)
    assert (checked.returncode, checked.stderr) == (0, b"")
    run("promtool", "check", "rules", MONITORING / "alerts.yml")
    for panel in json.loads((MONITORING / "grafana.json").read_text())["panels"]:
        until(
            lambda own=panel: query(own["targets"][0]["expr"]) or "push_bytes" in own["targets"][0]["expr"],
            panel["title"],
        )

    sources = (ROOT / "gateway/src/support/metrics.rs", ROOT / "cloud/src/metrics.rs")
    made = set(re.findall(r'"([a-z]+_[a-z_]+)",', "".join(path.read_text() for path in sources)))
    used = set(re.findall(r"mxfgw_(\w+)", "".join(path.read_text() for path in MONITORING.iterdir())))
    assert used <= made <= set(re.findall(r"`(\w+)`", (ROOT / "docs/reference/monitoring.md").read_text()))

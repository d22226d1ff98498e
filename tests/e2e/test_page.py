"""The operator's page, in Chromium."""

import csv
import io
import re
import signal
import tomllib
from contextlib import contextmanager
from urllib.parse import unquote

from playwright.sync_api import expect

from harness import browser, judges
from harness.gateway import MXFGW, PATIENCE, ask, export, fetch, mxfgw, report, run, takes, until

expect.set_options(timeout=1000 * PATIENCE)


@contextmanager
def operating(url):
    """The page must raise no error, and break none of its own content policy."""
    with browser.page() as page:
        faults = []
        page.on("pageerror", faults.append)
        page.on("console", lambda line: "Content Security Policy" in line.text and faults.append(line.text))
        page.goto(url)
        yield page
    assert faults == []


def tile(page, name):
    return page.get_by_role("article", name=name, exact=True)


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)


def add_input(page, name, group):
    page.get_by_label("Name").fill(name)
    page.get_by_label("Listen on").fill("rtp://127.0.0.1:0")
    page.get_by_label("Group").last.fill(group)
    page.keyboard.press("Enter")
    expect(button(page, f"Edit {name}")).to_be_visible()
    page.keyboard.press("Escape")
    expect(tile(page, name)).to_contain_text("Send the stream to rtp://127.0.0.1:")
    return re.findall(r"rtp://[\d.:]+", tile(page, name).inner_text())[0]


def test_a_day_with_the_demo(gateway, camera, tmp_path):
    folder = tmp_path / "takes"
    demo = gateway("--record", folder, "--listen", "127.0.0.1:0", command="demo")
    with operating(demo.origin) as page:
        tally = tile(page, "cam-a").locator(".tally")
        expect(tally).to_have_text("REC")
        for name in "cam-a", "cam-b", "cam-srt":
            browser.wait_for_movement(tile(page, name).locator("video"))
        expect(tile(page, "cam-a")).to_contain_text(re.compile(r"primary · segmented.*10:0\d:\d\d:\d\d.*bit/s", re.S))
        expect(tile(page, "cam-a").get_by_role("meter")).to_have_count(2)
        expect(tile(page, "lens")).to_contain_text("T number2.80")
        expect(tile(page, "tracker")).to_contain_text("Z1.60 m")
        expect(page.get_by_role("list", name="Destinations")).to_contain_text("Up to date")
        expect(page.get_by_role("list", name="Disks")).to_contain_text("left")
        expect(tally).to_have_text("Live")

        button(page, "Settings").click()
        button(page, "Add input").click()
        sender = camera("avc", add_input(page, "cam-c", "second"), "--idle")
        group = page.get_by_role("region", name="Group second")
        expect(tile(page, "cam-c").locator(".tally")).to_have_text("Live")
        button(group, "Record").click()
        expect(group).to_contain_text("Recording take 1, by hand")
        group.get_by_role("textbox").fill("Boom in shot")
        page.keyboard.press("Enter")
        expect(page.locator(".note-row")).to_contain_text(re.compile("Note in take 1 at 10:00:.*Boom in shot"))
        button(group, "Stop").click()
        expect(button(page, "Details of take 1 of cam-c")).to_be_visible()
        sender.kill()
        expect(page.get_by_role("list", name="Alarms")).to_contain_text(
            re.compile(r"cam-c has sent nothing.*Check that")
        )

        row = page.get_by_role("listitem").filter(has=button(page, "Circle take 1 of merged"))
        expect(row).to_contain_text(re.compile("10:00:02:00 – 10:00:15:24.*14 s.*Whole.*Checksum made"))  # noqa: RUF001
        button(row, "Circle take 1 of merged").click()
        expect(row.get_by_role("button", pressed=True)).to_be_visible()
        expect(row.locator("img")).to_have_js_property("naturalWidth", 320)
        with page.expect_download() as fetched:
            row.get_by_role("link").click()
        copy = tmp_path / fetched.value.suggested_filename
        fetched.value.save_as(copy)
        button(row, "Details of take 1 of merged").click()
        expect(page.get_by_role("img", name="Pan through the take").locator(".line")).to_have_attribute(
            "d", re.compile("^M.*L")
        )

    assert mxfgw("verify", copy).stdout.startswith("ok ")
    assert (copy.read_bytes() == (folder / copy.name).read_bytes(), len(judges.pictures(copy))) == (True, 350)
    said = "".join(demo.process.stdout.readline() for _ in range(6))
    assert str(folder) in said
    until(lambda: b"evte" in (fetch(re.findall(r"Cloud +(\S+)", said)[0]) or b""), "the cloud end")
    demo.stop()
    first = {name: takes(folder, f"_{name}_")[0] for name in ("cam-a", "cam-b", "lens", "tracker", "merged")}
    assert {report(path)["start_timecode"] for path in first.values()} == {"10:00:02:00"}
    on_srt = report(takes(folder, "_cam-srt_")[0])
    assert (on_srt["start_timecode"], on_srt["last_timecode"]) == ("01:00:00:01", "01:00:10:00")
    row = export(first["merged"])[0]
    assert (row["t_number"], row["focal_length_mm"], row["z_m"]) == (2.8, 35, 1.6)
    assert mxfgw("verify", folder).stdout.count("ok ") >= 6


def test_from_no_inputs_to_a_picture_that_outlasts_a_change_of_format(gateway, camera, tmp_path):
    (tmp_path / "a.toml").write_text("record.dir = ''\nspool.dir = ''\nhttp.listen = '127.0.0.1:0'\nlive.segment = 1\n")
    running = gateway(tmp_path / "a.toml")
    with operating(running.origin) as page:
        button(page, "Add an input").click()
        url, video = add_input(page, "cam", "main"), page.locator("video")
        for kind, width in ("avc", 320), ("avc-large", 640):
            sender = camera(kind, url)
            expect(video).to_have_js_property("videoWidth", width)
            browser.wait_for_movement(video)
            sender.kill()
        running.process.send_signal(signal.SIGSTOP)
        expect(page.get_by_role("list", name="Alarms")).to_contain_text("lost contact")
        running.process.send_signal(signal.SIGCONT)
        expect(page.get_by_role("list", name="Alarms")).to_contain_text("cam has sent nothing")
    assert '[[input]]\nname = "cam"' in (tmp_path / "a.toml").read_text()


def test_what_a_stream_or_a_note_says_stays_text(clip, gateway, spawn, monkeypatch, tmp_path):
    hostile = '=1+1/../../<img src=x onerror="alert(1)">\r\nX-Evil: 1'
    named = ["-c", "copy", "-metadata", f"material_package_name={hostile}"]
    run("ffmpeg", "-v", "error", "-i", clip("dnxhr"), *named, tmp_path / "named.mxf")
    monkeypatch.setenv("OPERATOR", "o")
    monkeypatch.setenv("VIEWER", "v")
    settings = [
        "record.name={clip}_{input}",
        "access.operator=env:OPERATOR",
        "access.viewer=env:VIEWER",
        "live.video=rewrap",
    ]
    folder, key = tmp_path / "deep/takes", {"Authorization": "Bearer o"}
    running = gateway(
        "--input=cam=tcp://127.0.0.1:0",
        "--record",
        folder,
        "--listen=127.0.0.1:0",
        *(f"--set={own}" for own in settings),
    )
    assert spawn(MXFGW, "send", tmp_path / "named.mxf", running.url(), "--speed", 0).wait() == 0
    running.wait_for("closed .*mxf")
    assert ask("POST", f"{running.origin}/api/v1/groups/main/notes", {"text": hostile}, **key)[0] == 201

    with operating(running.origin.replace("//", "//anyone:v@")) as page:
        for place in ".format", ".recording-row", ".note-row":
            expect(page.locator(place)).to_contain_text('<img src=x onerror="alert(1)">')
        assert page.locator("img[onerror]").count() == 0
        assert [own.inner_text() for own in page.get_by_role("button").all()] == ["Sign in", "1", "Details"]
    with operating(running.origin.replace("//", "//anyone:o@")) as page:
        link = page.get_by_role("link", name="Download").get_attribute("href")
        headers = page.request.get(link, headers=key).headers
    (recording,) = (path for path in tmp_path.rglob("*.mxf") if path.name != "named.mxf")
    assert (recording.parent, unquote(headers["content-disposition"].split("''")[1])) == (folder, recording.name)
    assert "x-evil" not in headers
    logged = ask("GET", f"{running.origin}/api/v1/takes.csv", **key)[1].decode()
    running.stop()
    for table in logged, next(folder.glob("*.csv")).read_text():
        cells = [cell for row in csv.reader(io.StringIO(table)) for cell in row if "1+1" in cell]
        assert (len(cells) >= 2, {cell[:2] for cell in cells}) == (True, {"'="})
    assert not any(
        line.startswith("X-Evil") for line in (running.log + next(folder.glob("*.ale")).read_text()).splitlines()
    )


def test_a_label_is_shown_as_text_wherever_the_input_is_named(clip, gateway, tmp_path):
    label, config = "<b>A</b> & Cam", tmp_path / "a.toml"
    settings = f"record.dir = '{tmp_path}'\nspool.dir = ''\nhttp.listen = '127.0.0.1:0'\n"
    config.write_text(settings + "[[input]]\nname = 'cam'\nurl = 'tcp://127.0.0.1:0'\n")
    running = gateway(config)
    mxfgw("send", clip("avc-mono"), running.url(), "--speed", 0)
    with operating(running.origin) as page:
        expect(page.locator(".what strong")).to_have_text("cam")
        button(page, "Settings").click()
        button(page, "Edit cam").click()
        page.get_by_label("Label").fill(label)
        page.keyboard.press("Enter")
        expect(page.locator(".entries strong")).to_have_text(f"{label} (cam)")
        page.keyboard.press("Escape")
        expect(tile(page, label).locator("h3")).to_have_text(label)
        expect(page.locator(".what strong")).to_have_text(label)
        expect(page.locator("#alarms")).to_contain_text(f"{label} (cam) has sent nothing")
        assert page.locator("b").count() == 0


def test_an_encoder_is_added_and_told_where_to_send(gateway, tmp_path):
    config = tmp_path / "a.toml"
    config.write_text(f"""record.dir = '{tmp_path}/takes'
        spool.dir = ''
        http.listen = '127.0.0.1:0'
        input = [{{ name = 'card', command = 'sleep 987' }}]
        """)
    running = gateway(config)

    def entry(name):
        return page.locator(".entries li").filter(has=button(page, f"Edit {name}"))

    def saved(name):
        return next(own for own in tomllib.loads(config.read_text())["input"] if own["name"] == name)

    with operating(running.origin) as page:
        page.context.grant_permissions(["clipboard-read", "clipboard-write"])
        button(page, "Settings").click()
        expect(page.locator(".entries li")).to_have_text("cardA command, set in the config file")
        button(page, "Add input").click()
        page.get_by_label("Name").fill("a")
        for kind, suggested in ("RTMP", r"rtmp://0.0.0.0:1935/live/\w{12}$"), ("SRT", "srt://0.0.0.0:9000$"):
            page.get_by_label("Kind of source").select_option(label=kind)
            expect(page.get_by_label("Listen on")).to_have_value(re.compile(suggested))
        page.get_by_label("Listen on").fill("srt://127.0.0.1:0?latency=200&passphrase=hush-hush-hush")
        page.get_by_label("Timecode from").select_option(label="LTC on channel 2")
        page.get_by_label("Takes start on").select_option(label="Running timecode")
        page.get_by_label("Primary").select_option(label="Yes: it leads")
        button(page, "Save").click()
        button(page, "Copy the URL for a").click()
        expect(button(page, "Copy the URL for a")).to_have_text("Copied")
        (port,) = running.wait_for(r"input a on srt://127.0.0.1:(\d+)")
        for_encoder = f"srt://127.0.0.1:{port}?mode=caller&passphrase="
        assert page.evaluate("navigator.clipboard.readText()") == f"{for_encoder}hush-hush-hush"
        first = saved("a")
        assert (first["timecode"], first["trigger"], first["primary"]) == ("ltc:2", "timecode", True)

        page.keyboard.press("Escape")
        expect(page.locator("#settings")).to_be_empty()
        button(page, "Settings").click()
        button(page, "Edit a").click()
        page.get_by_label("Label").fill("A Cam")
        button(page, "Save").click()
        expect(entry("a").locator(".sender code")).to_have_text(f"{for_encoder}***")
        assert ("hush" in page.content(), saved("a")) == (False, first | {"label": "A Cam"})

        button(page, "Edit a").click()
        page.get_by_label("Listen on").fill("freed://127.0.0.1:0")
        expect(page.get_by_label("Primary")).to_be_hidden()
        button(page, "Save").click()
        expect(entry("a")).to_contain_text("For the trackerfreed://127.0.0.1:")

        button(page, "Edit a").click()
        page.get_by_label("Listen on").fill("tcp://127.0.0.1:0")
        page.get_by_label("Timecode from").select_option(label="This box's clock")
        button(page, "Save").click()
        expect(entry("a")).to_contain_text("For the encodertcp://127.0.0.1:")
        target = entry("a").locator(".sender code").inner_text()
        page.keyboard.press("Escape")
        run(*f"ffmpeg -v error -f lavfi -i testsrc2=s=320x180:d=2 -c:v libx264 -g 10 -f mpegts {target}".split())
        expect(tile(page, "A Cam")).to_contain_text("timecode from this box's clock")
        button(page, "Details of take 1 of A Cam").click()
        expect(page.locator(".facts")).to_contain_text("TimecodeFrom this box's clock")

        # No test may listen on every address, or on a fixed port.
        suggested, sent_to = page.evaluate(
            """import('/page/sources.js').then(({ suggestedUrl, senderUrl }) => [
                suggestedUrl('rtp', ['rtp://a:5004+rtp://b:5012', 'udp://a:5018']),
                senderUrl('rtmp://0.0.0.0:1935/live/***', 'rtmp://:0/live/key')])"""
        )
        assert (suggested, sent_to) == ("rtp://0.0.0.0:5020", "rtmp://127.0.0.1:1935/live/key")
